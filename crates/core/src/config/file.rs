//! Reads the files that settings name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// Room for a bundle of every public authority's certificate.
const MAX_BYTES: u64 = 1024 * 1024;

/// The error names the file, and quotes none of it.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    let problem = match (read, str::from_utf8(&bytes)) {
        (Err(error), _) => format!("cannot be read: {error}"),
        _ if bytes.len() as u64 > MAX_BYTES => format!("is over {MAX_BYTES} bytes"),
        (_, Ok(text)) if !text.contains('\0') => {
            return Ok(text.trim_start_matches('\u{feff}').into());
        }
        _ => "is not UTF-8 text; a key or a certificate must be in PEM".into(),
    };
    Err(format!("{} {problem}", path.display()))
}
