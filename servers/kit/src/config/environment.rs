//! Keys that are set by variables, such as `ISOGLOSS_LIMITS_OUTBOX` for `limits.outbox`.

use super::{Override, Settings, Shape};
use crate::{Error, Program};

/// What the environment sets.
#[derive(Default)]
pub(super) struct Environment {
    pub(super) overrides: Vec<Override>,
    /// Variables that start as the program's do, and set nothing, each with the reason.
    pub(super) ignored: Vec<(String, String)>,
}

/// `file` is the config file's text. `is_served` tells whether a plug-in is.
pub(super) fn read(
    program: &Program,
    file: &str,
    is_served: impl Fn(&str) -> bool,
) -> Result<Environment, Error> {
    let prefix = program.variable("");
    let mut variables: Vec<_> = std::env::vars_os().collect();
    variables.sort();
    let mut environment = Environment::default();
    for (name, value) in variables {
        let name = name.to_string_lossy().into_owned();
        let Some(rest) = name.strip_prefix(&prefix) else {
            continue;
        };
        if is_read_elsewhere(program, &name, file) {
            continue;
        }
        let of_secret_file =
            || find(program, rest.strip_suffix("_FILE")?).filter(|found| found.1 == Shape::Secret);
        let reason = match find(program, rest).or_else(of_secret_file) {
            // Its variable is a fallback, and `Config::given_secret` reads it.
            Some((_, Shape::Secret)) => continue,
            Some((path, _)) if program.listed(path[0]).is_some() && !is_served(path[0]) => {
                format!("the config file has no [{}]", path[0])
            }
            Some((path, shape)) => {
                let text = value
                    .to_str()
                    .ok_or_else(|| Error::new(format!("{name} is not UTF-8")))?;
                let text = text.trim_end_matches(['\r', '\n']);
                environment.overrides.push(Override::of_variable(
                    path.join("."),
                    name,
                    shape,
                    text,
                ));
                continue;
            }
            // Kubernetes sets these for a service of the program's name.
            None if rest
                .split('_')
                .any(|word| matches!(word, "PORT" | "SERVICE")) =>
            {
                continue;
            }
            None => "it names no key".into(),
        };
        environment.ignored.push((name, reason));
    }
    Ok(environment)
}

/// By a flag, or by `{ env = "NAME" }` in the file.
fn is_read_elsewhere(program: &Program, name: &str, file: &str) -> bool {
    fn has_flag(command: &clap::Command, name: &str) -> bool {
        command
            .get_arguments()
            .any(|arg| arg.get_env().is_some_and(|it| it == name))
            || command.get_subcommands().any(|inner| has_flag(inner, name))
    }
    let is_quoted = ['"', '\'']
        .iter()
        .any(|quote| file.contains(&format!("{quote}{name}{quote}")));
    is_quoted || has_flag(&crate::commands::definition(program), name)
}

type Found = (Vec<&'static str>, Shape);

/// The key whose variable ends in `name`.
fn find(program: &Program, name: &str) -> Option<Found> {
    let of_plugin = program.plugins.iter().find_map(|listed| {
        let table = listed.manifest.name;
        let (path, shape) = descend(listed.shape, &[], after(table, name)?)?;
        Some(([&[table], &path[..]].concat(), shape))
    });
    of_plugin.or_else(|| descend(Shape::at::<Settings>, &[], name))
}

fn descend(
    shape_at: fn(&[&'static str]) -> Shape,
    path: &[&'static str],
    name: &str,
) -> Option<Found> {
    match (shape_at(path), name) {
        (Shape::Table(keys), _) => keys
            .iter()
            .find_map(|key| descend(shape_at, &[path, &[*key]].concat(), after(key, name)?)),
        (shape, "") => Some((path.into(), shape)),
        _ => None,
    }
}

/// The rest of a variable's name, if its first words are `key`.
fn after<'a>(key: &str, name: &'a str) -> Option<&'a str> {
    let rest = name.strip_prefix(&key.to_uppercase().replace('-', "_"))?;
    rest.strip_prefix('_').or(rest.is_empty().then_some(rest))
}
