"""Shows, on a small workspace, that compare.py finds each kind of break and lets a move pass."""

import os
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

STORE = """
#[derive(Clone)]
pub struct Store(u8);
impl Store {
    pub fn get(&self, key: &str) -> Option<Entry> { None }
    pub fn clear(&self) {}
}
pub struct Entry { pub size: u32 }
pub enum Mode { Fast, Safe }
pub trait Backend { fn load(&self); }
"""
FACADE = "pub mod store { pub use first::*; }"


def describe(folder, **sources):
    """Writes the JSON of these crates, each of which may use the ones before it."""
    folder.mkdir()
    flags = ["--edition=2024", "--crate-type=lib", "--cap-lints=allow", "-L."]
    for name, source in sources.items():
        (folder / f"{name}.rs").write_text(source)
        as_json = ["rustdoc", "-Zunstable-options", "--output-format=json", "--document-hidden-items", "-o."]
        for tool in (["rustc", "--emit=metadata"], as_json):
            environment = {**os.environ, "RUSTC_BOOTSTRAP": "1"}
            subprocess.run([*tool, *flags, f"{name}.rs"], cwd=folder, env=environment, check=True)
        flags.append(f"--extern={name}=lib{name}.rmeta")


class Compare(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        scratch = tempfile.TemporaryDirectory()
        cls.addClassCleanup(scratch.cleanup)
        cls.scratch = Path(scratch.name)
        describe(cls.scratch / "old", first=STORE, facade=FACADE)

    def compare(self, **sources):
        new = Path(tempfile.mkdtemp(dir=self.scratch)) / "new"
        describe(new, **sources)
        command = [sys.executable, "-B", Path(__file__).with_name("compare.py"), self.scratch / "old", new, "facade"]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True)

    def test_moves_and_additions_pass(self):
        grown = STORE.replace("fn load(&self);", "fn load(&self); fn save(&self) {}") + "pub fn new() {}"
        result = self.compare(
            second=f"mod deep {{ {grown} }} pub use deep::*;",
            first="pub use second::{Backend, Entry, Mode, Store};",
            facade=FACADE + "pub use second::{Store as AnotherName, new};",
        )
        self.assertEqual(result.returncode, 0, result.stdout)

    def test_each_break_is_named(self):
        for before, after, words in [
            ("pub fn clear(&self) {}", "", "::clear("),
            ("pub enum Mode", "#[doc(hidden)] pub enum Mode", "enum facade::store::Mode"),
            ("key: &str", "key: String", "::get("),
            ("Option<Entry>", "Option<Mode>", "::get("),
            ("#[derive(Clone)]", "", "impl std::Clone for facade::store::Store"),
            ("Store(u8)", "Store(std::rc::Rc<u8>)", "impl std::Send for facade::store::Store"),
            ("size: u32", "size: u64", "Entry.size: u32"),
            ("size: u32", "size: u32, age: u8", "Entry is built"),
            ("Fast, Safe", "Fast, Safe, Other", "Mode has only"),
            ("fn load(&self);", "fn load(&self); fn save(&self);", "now required: facade::store::Backend::save"),
            ("trait Backend", "trait Backend: Send", "trait facade::store::Backend:"),
        ]:
            with self.subTest(before=before, after=after):
                result = self.compare(first=STORE.replace(before, after), facade=FACADE)
                self.assertEqual(result.returncode, 1)
                self.assertIn(words, result.stdout)

    def test_a_lost_re_export_is_a_break(self):
        result = self.compare(first=STORE, facade=FACADE.replace("*", "{Backend, Entry, Store}"))
        self.assertEqual(result.returncode, 1)
        self.assertIn("enum facade::store::Mode", result.stdout)


if __name__ == "__main__":
    unittest.main()
