//! Man pages and shell completions, made from the definitions of the flags.

use std::fs;
use std::io;
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use echo::server::flags::Flags;

use crate::{Arguments, Outcome, SERVICE_DATA, print};

/// Where each shell looks under `/usr/share`, and what comes before and after a program's name.
const COMPLETIONS: [(Shell, &str, [&str; 2]); 3] = [
    (Shell::Bash, "bash-completion/completions", ["", ""]),
    (Shell::Zsh, "zsh/vendor-completions", ["_", ""]),
    (Shell::Fish, "fish/vendor_completions.d", ["", ".fish"]),
];

#[derive(clap::Args)]
pub struct Completions {
    /// The shell that is to read them
    shell: Shell,
    /// For echo-server, and not for echo-ctl
    #[arg(long)]
    server: bool,
}

pub fn completions(Completions { shell, server }: Completions) -> Outcome {
    print(&String::from_utf8(script(shell, if server { Flags::command() } else { Arguments::command() }))?)
}

fn script(shell: Shell, mut program: Command) -> Vec<u8> {
    let (name, mut script) = (program.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut program, name, &mut script);
    script
}

/// Fills `share` as a package would `/usr/share`.
pub fn write(share: &Path) -> Outcome {
    let write = || {
        for (program, section) in [(Flags::command(), "8"), (Arguments::command(), "1")] {
            for (shell, directory, [prefix, suffix]) in COMPLETIONS {
                let name = format!("{prefix}{}{suffix}", program.get_name());
                save(&share.join(directory), &name, &script(shell, program.clone()))?;
            }
            let mut program = program.disable_help_subcommand(true);
            program.build();
            write_pages(&share.join(format!("man/man{section}")), &program, section)?;
        }
        io::Result::Ok(())
    };
    Ok(write().map_err(|error| format!("cannot write in {}: {error}. Check its permissions", share.display()))?)
}

/// A page for the command, and one for each below it.
fn write_pages(directory: &Path, command: &Command, section: &str) -> io::Result<()> {
    let source = concat!("Echo ", env!("CARGO_PKG_VERSION"));
    let title = command.get_display_name().unwrap_or(command.get_name()).to_uppercase();
    let (man, mut page) = (Man::new(command.clone()).title(title).section(section), Vec::new());
    // An empty date would shift the fields after it.
    let man = man.date(" ").source(source).manual("Echo Manual");
    man.render(&mut page)?;
    page.extend(closing().bytes());
    save(directory, &man.get_filename(), &page)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(directory, command, section))
}

fn closing() -> String {
    format!(
        ".SH FILES\n\
         .TP\n.I /etc/echo/echo\\-server.env\nThe settings of echo\\-server.service.\n\
         .TP\n.I {SERVICE_DATA}\nIts boxes and its admin socket.\n\
         .SH \"SEE ALSO\"\n.BR echo\\-server (8),\n.BR echo\\-ctl (1),\n.BR nfs (5),\n\
         and the manual in\n.I /usr/share/doc/echo\\-nfs\n"
    )
}

fn save(directory: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    fs::write(directory.join(name), bytes)
}
