//! A whole gateway, which serves the `lines` dialect beside Cozy.

use isogloss_core::{BoxError, async_trait};
use isogloss_examples::lines::Lines;
use isogloss_kit::*;

/// The `[lines]` table of the config file.
#[derive(Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct LinesTable {
    secret: Option<SecretSource>,
}

#[async_trait]
impl Plugin for LinesTable {
    fn manifest(&self) -> Manifest {
        Manifest::new("lines").keys(Keys::new(&self.secret))
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        let tokens = Tokens::new(setup.keyring("lines")?);
        setup.mount(Lines::new(tokens));
        Ok(())
    }

    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        let auth = format!("AUTH {}", self.token(config, grant)?);
        Ok(Watch::new("/lines").send(auth).send(format!("SUB {topic}")))
    }
}

fn main() -> std::process::ExitCode {
    let program = Program::new("acme").with(isogloss::cozy());
    program.with(LinesTable::default()).run()
}
