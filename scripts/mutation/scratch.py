"""The scratch copy of the workspace: links to the real files, but for those that must differ.

It shares the real target folder. A crate that differs depends on the switch, so cargo keeps its
artifacts, and those of the crates above it, apart from the real ones.
"""

import re
import subprocess
from pathlib import Path

from settings import ROOT, Failure

MOCK_KEYS = "crates/testkit/src/keys.rs"
NEW_KEY = "RsaKeyPair::generate(KeySize::Rsa2048)"
STORED_KEY = f"""RsaKeyPair::from_pkcs8(&mutant_switch::stored_key(|| {{
    aws_lc_rs::encoding::AsDer::as_der(&{NEW_KEY}.unwrap()).unwrap().as_ref().to_vec()
}})).map_err(aws_lc_rs::error::Unspecified::from)"""
SWITCH_MANIFEST = '[package]\nname = "mutant_switch"\nedition = "2024"\n'
SWITCH_DEPENDENCY = '\n[dependencies.mutant_switch]\npath = "../../switch"\n'
# `--lib` would build the unit tests of every crate, and `-p` the dependencies with other features.
UNIT_TESTS = '\n[[test]]\nname = "unit"\npath = "src/lib.rs"\n'


def crate_of(file: str) -> str:
    return "/".join(file.split("/")[:2])


def write(folder: Path, mutated: dict[str, str], suites: set[str]) -> None:
    """Leaves alone what is already right, so that cargo does not build it again."""
    texts = mutated | support_files({crate_of(file) for file in mutated}, suites)
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    listed = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    linked = {file for file in listed.split("\0") if (ROOT / file).is_file()} - texts.keys()

    for path in list(folder.rglob("*")):
        wanted = linked if path.is_symlink() else texts
        if not path.is_dir() and str(path.relative_to(folder)) not in wanted:
            path.unlink()
    for file in [*linked, *texts]:
        path = folder / file
        path.parent.mkdir(parents=True, exist_ok=True)
        if file in linked:
            if not path.is_symlink():
                path.symlink_to(ROOT / file)
        elif not path.exists() or path.read_text() != texts[file]:
            path.write_text(texts[file])


def support_files(crates: set[str], suites: set[str]) -> dict[str, str]:
    def read(file: str) -> str:
        return (ROOT / file).read_text()

    if NEW_KEY not in read(MOCK_KEYS):
        raise Failure(f"{MOCK_KEYS} no longer has `{NEW_KEY}`; see scripts/mutation/scratch.py")
    return {
        "Cargo.lock": read("Cargo.lock"),
        "switch/Cargo.toml": SWITCH_MANIFEST,
        "switch/src/lib.rs": read("scripts/mutation/switch.rs"),
        "tests/suite/main.rs": "".join(f"mod {module};\n" for module in sorted(with_imports(suites))),
        MOCK_KEYS: read(MOCK_KEYS).replace(NEW_KEY, STORED_KEY),
        "crates/testkit/Cargo.toml": read("crates/testkit/Cargo.toml") + SWITCH_DEPENDENCY,
        **{f"{crate}/Cargo.toml": read(f"{crate}/Cargo.toml") + SWITCH_DEPENDENCY + UNIT_TESTS for crate in crates},
    }


def with_imports(suites: set[str]) -> set[str]:
    """These modules of tests/suite, and those that they use."""
    folder = ROOT / "tests/suite"
    files = [file for suite in suites for file in [*folder.glob(f"{suite}.rs"), *folder.glob(f"{suite}/**/*.rs")]]
    used = {module for file in files for module in re.findall(r"\bcrate::(\w+)", file.read_text())}
    return suites if used <= suites else with_imports(suites | used)
