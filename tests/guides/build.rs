//! Turns each program in the guides into a module, so that one binary can run any of them.

mod pages;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../docs/guides");
    let (mut modules, mut mains) = (String::new(), String::new());
    for (index, program) in pages::programs().iter().enumerate() {
        let main = "pub(crate) const MAIN: crate::Main = main;";
        modules += &format!("mod program_{index} {{\n{program}\n{main}\n}}\n");
        mains += &format!("program_{index}::MAIN, ");
    }
    let source = format!("{modules}const PROGRAMS: &[Main] = &[{mains}];\n");
    let path = std::env::var("OUT_DIR")? + "/programs.rs";
    Ok(std::fs::write(path, source)?)
}
