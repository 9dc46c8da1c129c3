//! The isogloss gateway: it serves the dialects on one port, and takes events over HTTP.

fn main() -> std::process::ExitCode {
    let program = isogloss_kit::Program::new("isogloss")
        .version(env!("CARGO_PKG_VERSION"))
        .about("A realtime gateway: it holds your clients' connections, and sends them what your backend publishes")
        .after_help(include_str!("help.txt").trim_ascii_end());
    isogloss::with_every_dialect(program).run()
}
