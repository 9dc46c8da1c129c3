//! The OpenAPI document: the kit's part, and each plug-in's.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::Program;

pub(crate) fn document(program: &Program) -> Result<Value> {
    let mut document: Value = serde_json::from_str(include_str!("../../openapi.json"))?;
    document["info"]["title"] = format!("{} control API", program.name).into();
    document["info"]["version"] = program.version.into();
    for manifest in program.manifests() {
        let part = serde_json::from_str(manifest.openapi.unwrap_or("{}"));
        let problem = || format!("the OpenAPI part of `{}` is not JSON", manifest.name);
        merge(&mut document, part.with_context(problem)?);
    }
    Ok(document)
}

fn merge(whole: &mut Value, part: Value) {
    match (whole, part) {
        (Value::Object(whole), Value::Object(members)) => {
            for (name, member) in members {
                merge(whole.entry(name).or_insert(Value::Null), member);
            }
        }
        (whole, part) => *whole = part,
    }
}
