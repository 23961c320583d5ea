//! Writes a program's man pages and shell completions, made from its flags, below a folder such as
//! `usr/share`.
//!
//!     cargo run --example manuals bdserve FOLDER

use std::error::Error;
use std::fs;
use std::path::Path;

use clap_complete::Shell;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, share] = &arguments[..] else {
        return Err("usage: manuals PROGRAM FOLDER".into());
    };
    let commands = [
        bdisk_server::command(),
        bdisk_client::command(),
        bdisk_lab::command(),
    ];
    let mut command = commands
        .into_iter()
        .find(|command| command.get_name() == name)
        .ok_or("no such program")?;
    let folder = |below: &str| {
        let folder = Path::new(share).join(below);
        fs::create_dir_all(&folder).map(|()| folder)
    };
    clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
    for (shell, below, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (
            Shell::Fish,
            "fish/vendor_completions.d",
            format!("{name}.fish"),
        ),
    ] {
        clap_complete::generate(
            shell,
            &mut command,
            name,
            &mut fs::File::create(folder(below)?.join(file))?,
        );
    }
    Ok(())
}
