//! The crate `mutant_switch`, which only the scratch copy of the workspace has.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex};
use std::{env, fs};

/// `MUTANTS` has a `FUNCTION:MUTANT` pair of numbers for each mutant that is switched on.
static SWITCHED_ON: LazyLock<HashMap<u32, u32>> = LazyLock::new(|| {
    let pairs = env::var("MUTANTS").unwrap_or_default();
    let pairs = pairs.split(',').filter_map(|pair| pair.split_once(':'));
    pairs
        .map(|(function, mutant)| (function.parse().unwrap(), mutant.parse().unwrap()))
        .collect()
});

static REACHED: LazyLock<Mutex<HashSet<u32>>> = LazyLock::new(Mutex::default);

/// Returns the function's mutant that is switched on, and notes its first call in `MUTANTS_TRACE`.
pub fn enter(function: u32) -> Option<u32> {
    if REACHED.lock().unwrap().insert(function)
        && let Some(path) = env::var_os("MUTANTS_TRACE")
    {
        let mut trace = fs::File::options().append(true).open(path).unwrap();
        trace.write_all(format!("{function}\n").as_bytes()).unwrap();
    }
    SWITCHED_ON.get(&function).copied()
}

/// Returns a key that this process has not had yet, from the folder `MUTANTS_KEYS` if it is there.
/// Generating its RSA key takes the mock longer than most tests take.
pub fn stored_key(generate: impl FnOnce() -> Vec<u8>) -> Vec<u8> {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    let Some(folder) = env::var_os("MUTANTS_KEYS") else {
        return generate();
    };
    let path = Path::new(&folder).join(TAKEN.fetch_add(1, Ordering::Relaxed).to_string());
    fs::read(&path).unwrap_or_else(|_| {
        let (key, draft) = (generate(), path.with_extension(std::process::id().to_string()));
        fs::write(&draft, &key).unwrap();
        fs::rename(draft, path).unwrap();
        key
    })
}
