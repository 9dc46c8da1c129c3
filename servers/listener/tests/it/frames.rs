use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::support::*;

async fn close_code_after(bytes: Vec<u8>) -> u16 {
    let server = Server::echo();
    let mut client = server.connect("/").await;
    client.write(bytes).await;
    client.close_code().await
}

macro_rules! violations {
    ($($name:ident: $bytes:expr => $code:expr;)*) => {$(
        #[tokio::test]
        async fn $name() {
            assert_eq!(close_code_after($bytes.to_vec()).await, $code);
        }
    )*};
}

violations! {
    an_unmasked_frame: [TEXT, 2, b'h', b'i'] => 1002;
    a_reserved_bit: frame(TEXT | 0x40, "hi") => 1002;
    a_reserved_opcode: frame(0x83, "") => 1002;
    a_length_not_in_its_shortest_form: [TEXT, 0xFE, 0, 1, 0, 0, 0, 0, b'x'] => 1002;
    a_length_with_its_top_bit_set: [TEXT, 0xFF, 0x80, 0, 0, 0, 0, 0, 0, 0] => 1002;
    a_continuation_of_nothing: frame(0x80, "hi") => 1002;
    a_new_message_inside_another: [frame(0x01, "a"), frame(0x01, "b")].concat() => 1002;
    a_whole_message_inside_another: [frame(0x01, "a"), frame(TEXT, "b")].concat() => 1002;
    a_fragmented_ping: frame(0x09, "") => 1002;
    a_long_ping: frame(PING, [0; 126]) => 1002;
    a_long_pong: frame(PONG, [0; 126]) => 1002;
    a_long_close: frame(CLOSE, [&[3, 232][..], &[b'x'; 124]].concat()) => 1002;
    a_close_of_one_byte: frame(CLOSE, [3]) => 1002;
    a_close_code_that_is_never_sent: frame(CLOSE, 1005u16.to_be_bytes()) => 1002;
    a_close_text_that_is_not_utf8: frame(CLOSE, [3, 232, 0xFF]) => 1007;
    text_that_is_not_utf8: frame(TEXT, [0xC0, 0xAF]) => 1007;
    a_first_fragment_that_is_not_utf8: frame(0x01, [0xFF]) => 1007;
    text_that_ends_in_mid_character: [frame(0x01, "a"), frame(0x80, [0xE2, 0x82])].concat() => 1007;
    a_frame_over_the_limit: frame(TEXT, [b'x'; MAX_MESSAGE + 1]) => 1009;
    a_huge_length_with_no_payload: [TEXT, 0xFF, 0, 0, 1, 0, 0, 0, 0, 0, 1, 2, 3, 4] => 1009;
    fragments_over_the_limit_together: [frame(0x02, [0; MAX_MESSAGE]), frame(0x00, [0])].concat() => 1009;
    a_close_is_echoed_once: [frame(CLOSE, 4321u16.to_be_bytes()), frame(CLOSE, ""), frame(PING, "")].concat() => 4321;
    a_close_without_a_code_is_normal: frame(CLOSE, "") => 1000;
}

#[tokio::test]
async fn messages_of_every_length_form_are_echoed_up_to_exactly_the_limit() {
    let server = Server::echo();
    let mut client = server.connect("/").await;
    for len in [0, 125, 126, 65535, 65536, MAX_MESSAGE] {
        client.write(frame(0x82, vec![9; len])).await;
        assert_eq!(client.frame().await, (0x82, vec![9; len]));
    }
}

#[tokio::test]
async fn a_half_read_frame_survives_events_sent_meanwhile() {
    let server = Server::echo();
    let mut client = server.connect("/").await;
    let bytes = frame(TEXT, "in two halves");
    client.write(&bytes[..9]).await;
    let event =
        isogloss_core::Event::new("news").with_data(isogloss_core::Json::parse("1").unwrap());
    server.hub.publish([event]).await.unwrap();
    assert_eq!(client.text().await, "1");
    client.write(&bytes[9..]).await;
    assert_eq!(client.text().await, "in two halves");
}

#[test]
fn text_survives_any_fragmentation_with_pings_between() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let server = runtime.block_on(async { Server::echo() });
    let config = ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(6455),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let inputs = ("\\PC{1,80}", 1..40usize, 1..50usize);
    let outcome = TestRunner::new(config).run(&inputs, |(text, fragment_len, write_len)| {
        let fragments: Vec<_> = text.as_bytes().chunks(fragment_len).collect();
        let mut bytes = Vec::new();
        for (at, fragment) in fragments.iter().enumerate() {
            bytes.extend(frame(u8::from(at == 0), fragment));
            bytes.extend(frame(PING, fragment));
        }
        bytes.extend(frame(0x80, ""));
        runtime.block_on(async {
            let mut client = server.connect("/").await;
            for piece in bytes.chunks(write_len) {
                client.write(piece).await;
            }
            for fragment in fragments {
                assert_eq!(client.frame().await, (PONG, fragment.to_vec()));
            }
            assert_eq!(client.text().await, text);
        });
        Ok(())
    });
    outcome.unwrap();
}
