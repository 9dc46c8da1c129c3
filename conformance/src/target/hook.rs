//! The ways to make a server do something that no client can.

use std::{
    path::{Path, PathBuf},
    pin::Pin,
    process::Stdio,
    sync::Arc,
};

use serde_json::Value;
use tokio::{io::AsyncWriteExt, process::Command};

use super::{BoxError, settings::HookSettings};
use crate::{
    check::{Verdict, ensure, failure},
    context::Run,
    net::{Endpoint, Network, Request},
};

type Call = Pin<Box<dyn Future<Output = Result<(), BoxError>> + Send>>;

#[derive(Clone)]
pub(crate) enum Hook {
    /// Without an endpoint, the path is on the control server.
    Post {
        endpoint: Option<Endpoint>,
        path: String,
        bearer: Option<String>,
    },
    Command {
        program: PathBuf,
        arguments: Vec<String>,
        directory: PathBuf,
    },
    Function(Arc<dyn Fn(String) -> Call + Send + Sync>),
}

impl Hook {
    pub(super) fn new(settings: &HookSettings, directory: &Path) -> Result<Self, String> {
        let bearer = settings.bearer.clone();
        match (&settings.url, settings.command.as_deref()) {
            (Some(path), None) if path.starts_with('/') => Ok(Self::Post {
                endpoint: None,
                path: path.clone(),
                bearer,
            }),
            (Some(url), None) => {
                let endpoint = url.parse::<Endpoint>().map_err(|error| error.to_string())?;
                let path = endpoint.path_and_query().to_owned();
                Ok(Self::Post {
                    endpoint: Some(endpoint),
                    path,
                    bearer,
                })
            }
            (None, Some([program, arguments @ ..])) => {
                let directory = std::path::absolute(directory).map_err(|it| it.to_string())?;
                let is_path = program.contains(std::path::is_separator);
                let program = if is_path {
                    directory.join(program)
                } else {
                    program.into()
                };
                Ok(Self::Command {
                    program,
                    arguments: arguments.to_vec(),
                    directory,
                })
            }
            _ => Err("give either `url`, or `command` as a program and its arguments".to_owned()),
        }
    }

    /// A hook that a dialect's own table describes.
    pub(crate) fn of_dialect(settings: &HookSettings, run: &Run) -> Verdict<Self> {
        let hook = Self::new(settings, &run.settings.directory);
        let hook = hook.map_err(|problem| failure("a usable hook", problem))?;
        Ok(hook.relative_to(&run.control))
    }

    pub(super) fn function<F, E>(function: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        Self::Function(Arc::new(move |json| {
            let call = function(json);
            Box::pin(async move { call.await.map_err(Into::into) })
        }))
    }

    pub(crate) fn relative_to(&self, control: &Endpoint) -> Self {
        let mut hook = self.clone();
        if let Self::Post { endpoint, .. } = &mut hook {
            endpoint.get_or_insert_with(|| control.clone());
        }
        hook
    }

    pub(crate) async fn call(&self, net: &Network, input: Value) -> Verdict {
        const EXPECTED: &str = "success from the target's hook";
        let call: Call = match self {
            Self::Post {
                endpoint,
                path,
                bearer,
            } => {
                let endpoint = endpoint.as_ref().expect("a run resolves its hooks");
                let mut request = Request::new("POST", path).json(&input);
                if let Some(bearer) = bearer {
                    request = request.bearer(bearer);
                }
                let response = net.http(endpoint, request).await?;
                return ensure((200..300).contains(&response.status), EXPECTED, &response);
            }
            Self::Command {
                program,
                arguments,
                directory,
            } => {
                let mut command = Command::new(program);
                command.args(arguments).current_dir(directory);
                Box::pin(run(command, input.to_string()))
            }
            Self::Function(function) => function(input.to_string()),
        };
        net.transcript.note(format_args!("hook > {input}"));
        net.in_time(EXPECTED, call)
            .await?
            .map_err(|error| failure(EXPECTED, error))
    }
}

async fn run(mut command: Command, input: String) -> Result<(), BoxError> {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    let program = command.as_std().get_program().display().to_string();
    let mut child = command
        .spawn()
        .map_err(|error| format!("cannot run {program}: {error}"))?;
    let stdin = child.stdin.take();
    let feed = async move {
        if let Some(mut stdin) = stdin {
            // A command that stops reading is judged by its exit status.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
    };
    let output = tokio::join!(feed, child.wait_with_output()).1?;
    if output.status.success() {
        return Ok(());
    }
    Err(format!(
        "{program}: {}: {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    )
    .into())
}
