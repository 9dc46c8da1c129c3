//! The isogloss gateway: it serves the dialects on one port, and takes events over HTTP.

fn main() -> std::process::ExitCode {
    let program = isogloss_kit::Program::new("isogloss")
        .version(env!("CARGO_PKG_VERSION"))
        .about("A realtime gateway: publish an event once, and each client gets it in its own protocol")
        .after_help(include_str!("help.txt").trim_ascii_end());
    isogloss::with_every_dialect(program).run()
}
