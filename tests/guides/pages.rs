//! Reads the guides, for the build script and for the tests.

pub(crate) const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/guides");

/// The pages whose programs a reader puts in the tutorial's project.
pub(crate) const WITH_PROGRAMS: [&str; 10] = [
    "tutorial",
    "role-enum",
    "groups",
    "organizations",
    "custom-claim",
    "single-page-app",
    "calling-another-service",
    "behind-a-proxy",
    "admin-tasks",
    "production",
];

/// A fenced code block.
pub(crate) struct Block<'a> {
    pub(crate) language: &'a str,
    pub(crate) text: &'a str,
}

impl Block<'_> {
    pub(crate) fn is_program(&self) -> bool {
        self.language == "rust" && self.text.contains("\nfn app(")
    }
}

pub(crate) fn read(page: &str) -> String {
    std::fs::read_to_string(format!("{FOLDER}/{page}.md")).expect("the page exists")
}

pub(crate) fn blocks(markdown: &str) -> impl Iterator<Item = Block<'_>> {
    markdown.split("```").skip(1).step_by(2).map(|fenced| {
        let (info, text) = fenced.split_once('\n').expect("a fence ends its line");
        let language = info.split(',').next().unwrap_or_default();
        Block { language, text }
    })
}

/// Each whole `main.rs`. As the recipes say, one that has no `main` keeps the tutorial's.
pub(crate) fn programs() -> Vec<String> {
    const MAIN: &str = "#[tokio::main]";
    let mut programs = Vec::new();
    for page in WITH_PROGRAMS.map(read) {
        let found = blocks(&page).filter(Block::is_program);
        programs.extend(found.map(|block| block.text.to_owned()));
    }
    let start = programs[0].find(MAIN).expect("the tutorial has a main");
    let main = programs[0][start..].to_owned();
    for program in programs.iter_mut().filter(|text| !text.contains(MAIN)) {
        program.push_str(&main);
    }
    programs
}
