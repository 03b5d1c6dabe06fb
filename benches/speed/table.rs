//! Prints results as Markdown, in the form that `docs/performance.md` has them.

/// Starts a table. `columns` has ` | ` between the names.
pub fn start(title: &str, columns: &str) {
    let rule = " --- |".repeat(columns.split('|').count());
    println!("\n{title}\n\n| {columns} |\n|{rule}");
}

/// Writes a number with commas between its thousands.
pub fn grouped(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
