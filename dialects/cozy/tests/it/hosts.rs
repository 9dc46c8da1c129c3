use serde_json::json;

use crate::support::*;

const UNICODE: &str = "Bücher.пример:8080";
const PUNYCODE: &str = "xn--bcher-kva.xn--e1afmkfd:8080";

#[tokio::test]
async fn a_host_is_the_same_in_unicode_and_in_punycode() {
    let forms = [UNICODE, PUNYCODE, "BÜCHER.XN--E1AFMKFD:8080"];
    for mapped in [None, Some(UNICODE), Some(PUNYCODE)] {
        let stack = Stack::with(|cozy| mapped.iter().fold(cozy, |cozy, host| cozy.host(host, "b")));
        let tenant = mapped.map_or(PUNYCODE, |_| "b");
        for name in forms {
            assert_eq!(stack.cozy.tenant_of(name).as_deref(), Some(tenant));
            let client = stack
                .present(PUNYCODE, &token_with(json!({"iss": name})))
                .await;
            assert_eq!(client.peer().principal().unwrap().tenant(), tenant);
        }
        let lookalike = token_with(json!({"iss": "bucher.пример:8080"}));
        assert!(!stack.admits(PUNYCODE, &lookalike).await);
    }
}

#[tokio::test]
async fn a_domain_that_only_the_wildcard_takes_has_no_tenant() {
    let stack = Stack::with(|cozy| cozy.host("*", "all"));
    assert_eq!(
        [UNICODE, "*"].map(|name| stack.cozy.tenant_of(name)),
        [None, None]
    );
}
