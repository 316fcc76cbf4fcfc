//! A generated C program of about the size of the original benchmark's, and the compiler's part in making it.

use std::ffi::OsStr;
use std::fmt::Write as _;
use std::io;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::pattern::Pattern;

pub const DIRECTORIES: usize = 5;
pub const FILES_PER_DIRECTORY: usize = 14;
pub const EXECUTABLE: &str = "program";
const FUNCTIONS_PER_FILE: usize = 24;

pub struct Source {
    pub directory: usize,
    pub name: String,
    pub text: Bytes,
}

impl Source {
    pub fn object_name(&self) -> String {
        self.name.replace(".c", ".o")
    }

    pub fn verify(&self, text: &[u8]) -> Result<()> {
        let differing = text.iter().zip(&self.text).position(|(found, expected)| found != expected);
        match differing.or((text.len() != self.text.len()).then(|| text.len().min(self.text.len()))) {
            Some(offset) => Err(Error::WrongData { name: self.name.clone(), offset: offset as u64 }),
            None => Ok(()),
        }
    }
}

pub fn directory_name(number: usize) -> String {
    format!("part{number}")
}

pub fn generate(pattern: Pattern) -> Vec<Source> {
    let mut random = pattern.random();
    let source = |file| {
        let mut text = String::new();
        for function in 0..FUNCTIONS_PER_FILE {
            let (start, factor) = (random.u32(..), random.u32(..));
            let body = format!("unsigned sum = {start}u; while (*s) sum = sum * {factor}u + *s++; return sum;");
            writeln!(text, "unsigned hash_{file}_{function}(const char *s) {{ {body} }}").expect("a string grows");
        }
        if file == 0 {
            text += "int main(int count, char **words) { return hash_0_0(words[count - 1]) % 2; }\n";
        }
        Source { directory: file / FILES_PER_DIRECTORY, name: format!("unit{file}.c"), text: text.into() }
    };
    (0..DIRECTORIES * FILES_PER_DIRECTORY).map(source).collect()
}

#[derive(Clone)]
pub struct Compiler(pub String);

impl Compiler {
    /// Leaves the object beside the source.
    pub fn compile(&self, directory: &Path, source: &Source) -> Result<()> {
        self.run(directory, ["-c", &source.name])
    }

    pub fn link(&self, directory: &Path, objects: impl Iterator<Item = String>) -> Result<()> {
        self.run(directory, ["-o".into(), EXECUTABLE.into()].into_iter().chain(objects))
    }

    /// Blocks the core, so workers compile one at a time.
    fn run(&self, directory: &Path, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<()> {
        let status = Command::new(&self.0).args(arguments).current_dir(directory).status();
        let check = |status: std::process::ExitStatus| match status.success() {
            true => Ok(()),
            false => Err(io::Error::other(status.to_string())),
        };
        status.and_then(check).map_err(|error| Error::Compiler(self.0.clone(), error))
    }
}
