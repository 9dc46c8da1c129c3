//! `provider.json` has public keys, and a token of each, that Node's `crypto` made.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use isogloss_core::jwt::{self, Algorithm, KeySource, Keyring, NumericDate, PublicKeys};
use isogloss_core::{BoxError, Cause, async_trait};
use serde_json::{Value, json};
use tokio::time::sleep;

const KINDS: [&str; 4] = ["rsa", "p256", "p384", "ed25519"];

fn provider(kind: &str, field: &str) -> String {
    let all: Value = serde_json::from_str(include_str!("provider.json")).unwrap();
    let value = &all[kind][field];
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}

fn jwks(kinds: &[&str]) -> String {
    let keys: Vec<_> = kinds.iter().map(|kind| provider(kind, "jwk")).collect();
    format!(r#"{{"keys":[{}]}}"#, keys.join(","))
}

fn public(text: &str) -> Keyring {
    Keyring::public(PublicKeys::parse(text).unwrap())
}

async fn verdict(keys: &Keyring, token: &str) -> Result<(), Cause> {
    let claims = keys.examine::<Value>(token, &[Algorithm::Hs256]).await;
    claims.map(drop).map_err(|denial| denial.cause())
}

fn foreign_hmac(algorithm: jsonwebtoken::Algorithm, secret: &str) -> String {
    let key = jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()).unwrap();
    jsonwebtoken::encode(
        &jsonwebtoken::Header::new(algorithm),
        &json!({"sub": "ann"}),
        &key,
    )
    .unwrap()
}

#[test]
fn hmac_tokens_are_those_of_another_library() {
    use jsonwebtoken::Algorithm::{HS256, HS384, HS512};
    let keys = Keyring::new("one");
    for (ours, theirs) in [
        (Algorithm::Hs256, HS256),
        (Algorithm::Hs384, HS384),
        (Algorithm::Hs512, HS512),
    ] {
        let token = foreign_hmac(theirs, "one");
        assert_eq!(keys.sign(ours, &json!({"sub": "ann"})).unwrap(), token);
        assert_eq!(keys.verify::<Value>(&token, &[ours]).unwrap()["sub"], "ann");
    }
}

#[tokio::test]
async fn an_earlier_secret_verifies_until_it_is_dropped() {
    let keys = Keyring::new("one");
    let old = keys.sign(Algorithm::Hs256, &json!({})).unwrap();
    keys.clone().replace("two", ["one".into()]);
    let new = keys.sign(Algorithm::Hs256, &json!({})).unwrap();
    assert_eq!(verdict(&keys, &old).await, Ok(()));
    keys.replace("two", []);
    assert_eq!(verdict(&keys, &old).await, Err(Cause::Signature));
    assert_eq!(verdict(&keys, &new).await, Ok(()));
}

#[tokio::test]
async fn a_secret_refuses_what_it_has_not_signed_by_cause() {
    let keys = Keyring::new("one");
    let good = keys.sign(Algorithm::Hs256, &json!({})).unwrap();
    for (token, cause) in [
        (
            keys.sign(Algorithm::Hs512, &json!({})).unwrap(),
            Cause::Algorithm,
        ),
        // The header is {"alg":"none"}.
        ("eyJhbGciOiJub25lIn0.e30.".into(), Cause::Algorithm),
        (provider("rsa", "token"), Cause::Algorithm),
        (good.replace(".e30.", ".eyJhIjoxfQ."), Cause::Signature),
        (
            keys.sign(Algorithm::Hs256, &json!([])).unwrap(),
            Cause::Malformed,
        ),
        (format!("{good}\n"), Cause::Malformed),
        (format!("{good}."), Cause::Malformed),
        ("..".into(), Cause::Malformed),
        (String::new(), Cause::Malformed),
    ] {
        assert_eq!(verdict(&keys, &token).await, Err(cause), "{token}");
    }
}

#[tokio::test]
async fn what_anyone_could_know_is_no_secret() {
    let pem = provider("rsa", "pem");
    let bare: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    for text in [pem, bare, provider("rsa", "certificate"), jwks(&["p256"])] {
        let (keys, token) = (
            Keyring::new(&*text),
            foreign_hmac(jsonwebtoken::Algorithm::HS256, &text),
        );
        assert_eq!(verdict(&keys, &token).await, Err(Cause::Signature));
        assert_eq!(verdict(&public(&text), &token).await, Err(Cause::Algorithm));
        assert!(keys.sign(Algorithm::Hs256, &json!({})).is_err());
    }
    assert!(Keyring::new("").sign(Algorithm::Hs256, &json!({})).is_err());
}

#[tokio::test]
async fn a_public_key_verifies_its_own_tokens_in_every_form() {
    for kind in KINDS {
        let (pem, token) = (provider(kind, "pem"), provider(kind, "token"));
        let as_saved_on_windows = format!("\u{feff}{}", pem.replace('\n', "\r\n"));
        for text in [
            &pem,
            &as_saved_on_windows,
            &provider(kind, "jwk"),
            &jwks(&KINDS),
        ] {
            assert_eq!(verdict(&public(text), &token).await, Ok(()), "{text}");
        }
        let parts: Vec<_> = token.split('.').collect();
        let altered = [parts[0], "e30", parts[2]].join(".");
        assert_eq!(
            verdict(&public(&pem), &altered).await,
            Err(Cause::Signature)
        );
        for other in KINDS.into_iter().filter(|other| *other != kind) {
            let token = provider(other, "token");
            assert_eq!(verdict(&public(&pem), &token).await, Err(Cause::Algorithm));
            assert_eq!(
                verdict(&public(&jwks(&[kind])), &token).await,
                Err(Cause::UnknownKey)
            );
        }
    }
    for form in ["pkcs1", "certificate"] {
        assert_eq!(
            verdict(&public(&provider("rsa", form)), &provider("rsa", "token")).await,
            Ok(())
        );
    }
}

#[tokio::test]
async fn the_key_decides_the_algorithm() {
    let (rs256, ps256) = (provider("rsa", "token"), provider("rsa", "ps256"));
    let plain = provider("rsa", "jwk");
    let for_pss = public(&plain.replacen('{', r#"{"alg":"PS256","#, 1));
    assert_eq!(
        verdict(&public(&plain), &ps256).await,
        Err(Cause::Algorithm)
    );
    assert_eq!(verdict(&for_pss, &ps256).await, Ok(()));
    assert_eq!(verdict(&for_pss, &rs256).await, Err(Cause::Algorithm));
}

#[test]
fn an_unusable_key_is_explained() {
    let pem = provider("p256", "pem");
    for (text, words) in [
        (provider("weak", "pem"), "2,048"),
        (pem.replace("PUBLIC", "PRIVATE"), "private key"),
        (
            provider("rsa", "jwk").replacen('{', r#"{"use":"enc","#, 1),
            "for signatures",
        ),
        (
            r#"{"keys":[{"kty":"oct","k":"c2VjcmV0"}]}"#.into(),
            "for signatures",
        ),
        (
            r#"{"issuer":"https://provider.example"}"#.into(),
            "expected a JWKS",
        ),
        (jwks(&[]), "no key"),
        (pem.repeat(101), "100"),
    ] {
        let error = PublicKeys::parse(&text).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    for end in 0..pem.find("-----END").unwrap() {
        assert!(
            PublicKeys::parse(&format!(
                "{}-----END PUBLIC KEY-----",
                &pem[..end.saturating_sub(4)]
            ))
            .is_err()
        );
    }
}

/// What it serves, or `None` in an outage, and how often it was asked.
#[derive(Clone, Default)]
struct Provider(Arc<Mutex<(Option<String>, usize)>>);

impl Provider {
    fn serve(&self, kinds: Option<&[&str]>) {
        self.0.lock().unwrap().0 = kinds.map(jwks);
    }

    fn fetches(&self) -> usize {
        self.0.lock().unwrap().1
    }
}

#[async_trait]
impl KeySource for Provider {
    async fn fetch(&self) -> Result<PublicKeys, BoxError> {
        sleep(Duration::from_millis(10)).await;
        let (text, fetches) = &mut *self.0.lock().unwrap();
        *fetches += 1;
        Ok(PublicKeys::parse(text.as_ref().ok_or("it is down")?)?)
    }
}

#[tokio::test(start_paused = true)]
async fn fetched_keys_are_cached_and_an_unknown_one_is_sought_at_a_bounded_rate() {
    let source = Provider::default();
    source.serve(Some(&["ed25519"]));
    let keys = Keyring::fetched(source.clone());
    let [old, new, unknown] = ["ed25519", "p256", "rsa"].map(|kind| provider(kind, "token"));
    assert_eq!(
        tokio::join!(verdict(&keys, &old), verdict(&keys, &old)),
        (Ok(()), Ok(()))
    );
    assert_eq!((verdict(&keys, &old).await, source.fetches()), (Ok(()), 1));

    source.serve(Some(&["ed25519", "p256"]));
    assert_eq!((verdict(&keys, &new).await, source.fetches()), (Ok(()), 2));
    for _ in 0..190 {
        assert_eq!(verdict(&keys, &unknown).await, Err(Cause::UnknownKey));
        sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(source.fetches(), 6, "the rest of the burst, and one in 5 s");

    source.serve(Some(&["p256"]));
    sleep(Duration::from_secs(301)).await;
    assert_eq!(verdict(&keys, &old).await, Err(Cause::UnknownKey));
}

#[tokio::test(start_paused = true)]
async fn fetched_keys_outlive_an_outage_in_which_other_tokens_are_told_to_try_again() {
    let source = Provider::default();
    let keys = Keyring::fetched(source.clone());
    let [known, unknown] = ["ed25519", "p256"].map(|kind| provider(kind, "token"));
    let hmac = foreign_hmac(jsonwebtoken::Algorithm::HS256, "one");
    assert_eq!(verdict(&keys, &known).await, Err(Cause::Unavailable));
    assert_eq!(verdict(&keys, &hmac).await, Err(Cause::Algorithm));
    source.serve(Some(&["ed25519"]));
    assert_eq!(verdict(&keys, &known).await, Ok(()));

    source.serve(None);
    sleep(Duration::from_secs(3600)).await;
    assert_eq!(verdict(&keys, &known).await, Ok(()));
    assert_eq!(verdict(&keys, &unknown).await, Err(Cause::Unavailable));

    let fetches = source.fetches();
    drop(keys);
    sleep(Duration::from_secs(3600)).await;
    assert_eq!(source.fetches(), fetches);
}

#[test]
fn times_allow_for_skew_only_in_the_time_of_issue() {
    let ahead = |seconds| Some(NumericDate::now().after(Duration::from_secs(seconds)));
    let check = |iat, nbf, exp| jwt::check_times(iat, nbf, exp).map_err(|denial| denial.cause());
    assert_eq!(check(ahead(50), ahead(0), ahead(600)), Ok(()));
    assert_eq!(check(ahead(600), None, None), Err(Cause::NotYetValid));
    assert_eq!(check(None, ahead(50), None), Err(Cause::NotYetValid));
    assert_eq!(check(None, None, ahead(0)), Err(Cause::Expired));
}

#[test]
fn no_date_overflows() {
    let far: NumericDate = serde_json::from_str("1e300").unwrap();
    assert!(SystemTime::from(far.after(Duration::MAX)) > SystemTime::now());
    assert!(serde_json::from_str::<NumericDate>("-1").is_err());
}
