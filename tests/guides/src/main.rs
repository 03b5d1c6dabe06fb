//! Runs the program from the guides whose index is in the variable `PROGRAM`.

use std::error::Error;

type Main = fn() -> Result<(), Box<dyn Error>>;

include!(concat!(env!("OUT_DIR"), "/programs.rs"));

fn main() -> Result<(), Box<dyn Error>> {
    let index: usize = std::env::var("PROGRAM")?.parse()?;
    PROGRAMS.get(index).ok_or("there is no such program")?()
}
