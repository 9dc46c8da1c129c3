//! Records, filters and messages, without a server.

use isogloss_record::wire::{ClientMessage, QueryCode, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{
    Filter, Flags, InvalidFilter, InvalidRecord, Kind, MAX_RECORD_LEN, Record, SecretKey, Timestamp,
};
use proptest::prelude::*;
use serde_json::json;

use crate::support::seeded;
use crate::vectors::{self, bytes, list, unhex};

#[test]
fn valid_records_have_the_stated_fields() {
    for vector in list("valid") {
        let record = Record::parse(bytes(vector)).unwrap();
        let tags = record
            .tags()
            .map(|tag| json!({"type": tag.tag_type(), "value": hex::encode(tag.value())}));
        let fields = json!({
            "id": record.id().to_string(),
            "address": record.address().to_string(),
            "kind": record.kind().get(),
            "flags": record.flags().bits(),
            "app_flags": record.app_flags(),
            "timestamp": record.timestamp().as_millis(),
            "tags": tags.collect::<Vec<_>>(),
            "payload_len": record.payload().len(),
        });
        for (field, value) in fields.as_object().unwrap() {
            assert_eq!(*value, vector[field], "{field} of {}", vector["name"]);
        }
        assert_eq!(record.author(), vectors::key(&vector["author"]).public());
        assert_eq!(
            record.signing_key(),
            vectors::key(&vector["signer"]).public()
        );
    }
}

#[test]
fn the_builder_reproduces_the_reference_librarys_records() {
    for vector in list("valid")
        .iter()
        .filter(|v| v["name"] != "nonzero_padding")
    {
        let record = Record::parse(bytes(vector)).unwrap();
        let mut builder = Record::builder(record.kind())
            .timestamp(record.timestamp())
            .flags(record.flags())
            .app_flags(record.app_flags())
            .payload(record.payload());
        builder = match vector["timestamp"] == vector["original_timestamp"] {
            true => builder
                .author(record.author())
                .nonce(record.address().as_bytes()[8..16].try_into().unwrap()),
            false => builder.replaces(record.address()),
        };
        for tag in record.tags() {
            builder = builder.tag(tag.tag_type(), tag.value());
        }
        let built = builder.sign(&vectors::key(&vector["signer"])).unwrap();
        assert!(built.as_bytes() == record.as_bytes(), "{}", vector["name"]);
    }
}

#[test]
fn invalid_records_fail_at_the_stated_step() {
    for vector in list("invalid") {
        let step = format!("{:?}", Record::parse(bytes(vector)).unwrap_err());
        let reason = vector["reason"].as_str().unwrap().replace('_', "");
        assert_eq!(step.to_lowercase(), reason, "{}", vector["name"]);
    }
}

#[test]
fn the_builder_signs_nothing_invalid() {
    let (key, other) = (
        SecretKey::from_bytes([1; 32]),
        SecretKey::from_bytes([2; 32]),
    );
    let chat = || Record::builder(Kind::CHAT);
    let address = chat().sign(&key).unwrap().address();
    let many_tags = (0..258).fold(chat(), |builder, _| builder.tag(9, [0; 252]));
    for (builder, error) in [
        (chat().tag(9, [0; 253]), InvalidRecord::Tags),
        (many_tags, InvalidRecord::Tags),
        (
            chat().payload(vec![0; MAX_RECORD_LEN - 207]),
            InvalidRecord::Length,
        ),
        (
            chat().timestamp(Timestamp::from_millis(1 << 47)),
            InvalidRecord::Timestamp,
        ),
        (
            chat()
                .replaces(address)
                .timestamp(Timestamp::from_millis(1)),
            InvalidRecord::OriginalTimestamp,
        ),
        (
            Record::builder(Kind::PROFILE).author(other.public()),
            InvalidRecord::MasterOnly,
        ),
    ] {
        assert_eq!(builder.flags(Flags::NO_BRIDGE).sign(&key), Err(error));
    }
}

#[test]
fn a_secret_key_is_not_in_its_debug_form() {
    let key = SecretKey::from_bytes([0xab; 32]);
    assert_eq!(
        format!("{key:?}"),
        format!("SecretKey(for {})", key.public())
    );
}

#[test]
fn messages_encode_and_decode_as_stated() {
    for vector in list("messages") {
        let (wire, fields) = (bytes(vector), &vector["fields"]);
        let field = |name| fields.get(name).map(unhex).unwrap_or_default();
        let id = QueryId::new(u16::from_le_bytes(
            field("query_id").try_into().unwrap_or([0; 2]),
        ));
        let limit = fields["limit"].as_u64().unwrap_or(0) as u32;
        let code = fields["code"].as_u64().unwrap_or(0) as u8;
        let filter = &field("filter");
        let record = &fields
            .get("record")
            .map(vectors::record)
            .unwrap_or_default();
        let client = |message: ClientMessage<'_>| {
            assert_eq!(ClientMessage::decode(&wire), Ok(message));
            assert_eq!(message.encode().unwrap(), wire);
            assert!(ServerMessage::decode(&wire).is_err());
        };
        let server = |message: ServerMessage<'_>| {
            assert_eq!(ServerMessage::decode(&wire), Ok(message));
            assert_eq!(message.encode().unwrap(), wire);
            assert!(ClientMessage::decode(&wire).is_err());
        };
        match vector["name"].as_str().unwrap() {
            "get" => {
                let references: Vec<_> = fields["references"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .flat_map(unhex)
                    .collect();
                client(ClientMessage::Get {
                    id,
                    references: references.as_chunks().0,
                });
            }
            "query" => client(ClientMessage::Query { id, limit, filter }),
            "subscribe" => client(ClientMessage::Subscribe { id, limit, filter }),
            "unsubscribe" => client(ClientMessage::Unsubscribe { id }),
            "submission" => client(ClientMessage::Submission { record }),
            "record" => server(ServerMessage::Record { id, record }),
            "locally_complete" => server(ServerMessage::LocallyComplete { id }),
            "query_closed" => server(ServerMessage::QueryClosed {
                id,
                code: QueryCode::new(code),
            }),
            "submission_result" => server(ServerMessage::SubmissionResult {
                code: SubmissionCode::new(code),
                id_prefix: field("id_prefix").try_into().unwrap(),
            }),
            other => panic!("no case for {other}"),
        }
    }
}

#[test]
fn the_filter_builder_writes_the_stated_bytes_and_keeps_to_the_limits() {
    let alice = vectors::key(&json!("alice")).public();
    let built = Filter::builder().authors([alice]).build().unwrap();
    assert_eq!(
        built.as_bytes(),
        bytes(vectors::named("filters", &json!("one_author")))
    );

    assert!(Filter::builder().authors([alice; 255]).build().is_ok());
    let terms = |count: u8| (0..count).map(|value| [[value]]);
    assert!(Filter::builder().tag_values(1, terms(127)).build().is_ok());
    for (builder, error) in [
        (
            Filter::builder().authors([alice; 256]),
            InvalidFilter::TooLong,
        ),
        (
            Filter::builder().tag_values(1, terms(128)),
            InvalidFilter::TooLong,
        ),
        (
            Filter::builder().tag_values(1, terms(0)),
            InvalidFilter::Condition,
        ),
    ] {
        assert_eq!(builder.build().unwrap_err(), error);
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    /// Damaged vectors reach much further into the parsers than random bytes do.
    #[test]
    fn damaged_input_never_panics_and_decodes_only_to_itself(
        section in prop::sample::select(&["corpus", "filters", "invalid_filters", "messages"][..]),
        item: prop::sample::Index,
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3),
        cut: Option<prop::sample::Index>,
    ) {
        let item = item.get(list(section));
        let original = if section == "corpus" { vectors::record(item) } else { bytes(item) };
        let mut input = original.clone();
        for (at, byte) in edits.iter().filter(|_| !original.is_empty()) {
            *at.get_mut(&mut input) = *byte;
        }
        input.truncate(cut.map_or(usize::MAX, |cut| cut.index(input.len() + 1)));

        if let Ok(message) = ClientMessage::decode(&input) {
            prop_assert_eq!(&message.encode().unwrap(), &input);
        }
        if let Ok(message) = ServerMessage::decode(&input) {
            prop_assert_eq!(&message.encode().unwrap(), &input);
        }
        if let Ok(filter) = Filter::parse(&input) {
            let record = Record::parse_trusted(vectors::record(&json!("c01"))).unwrap();
            filter.matches(&record, Timestamp::now());
        }
        if let Ok(record) = Record::parse_trusted(&input) {
            prop_assert!(record.tags().count() + record.payload().len() < input.len());
        }
        prop_assert_eq!(Record::parse(&input).is_ok(), section == "corpus" && input == original);
    }
}
