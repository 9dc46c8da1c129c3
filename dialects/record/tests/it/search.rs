//! Indexed queries and live matching, against a naive model.

use std::collections::BTreeMap;

use isogloss_record::{Filter, Flags, Kind, Record, RecordBuilder, Reference, Timestamp};
use proptest::collection::vec;
use proptest::{option, prelude::*, sample::Index};

use crate::support::{Server, key, seeded};

const TAG_TYPES: [u16; 2] = [0x100, 0x101];

/// Every field has few values, so that filters overlap and addresses are reused.
#[derive(Clone, Debug)]
struct Draft {
    author: u8,
    by_subkey: bool,
    kind: u16,
    nonce: u8,
    time: u64,
    private: bool,
    tags: Vec<(usize, u8)>,
    is_large: bool,
}

#[derive(Clone, Debug)]
struct Search {
    authors: Option<Vec<u8>>,
    signers: Option<Vec<u8>>,
    kinds: Option<Vec<u16>>,
    times: Option<Vec<u64>>,
    since: Option<u64>,
    until: Option<u64>,
    terms: Option<Vec<Vec<u8>>>,
    excluded: Vec<(Index, bool)>,
    limit: u32,
}

prop_compose! {
    fn draft()(
        author in 0..4_u8, by_subkey: bool, kind in 1..5_u16, nonce in 0..4_u8, time in 0..12_u64,
        private in prop::bool::weighted(0.1), tags in vec((0..2_usize, 0..4_u8), 0..5),
        is_large in prop::bool::weighted(0.2),
    ) -> Draft {
        Draft { author, by_subkey: by_subkey && kind > 2, kind, nonce, time, private, tags, is_large }
    }
}

prop_compose! {
    fn search()(
        authors in option::weighted(0.4, vec(0..5_u8, 0..4)),
        signers in option::weighted(0.25, vec(0..8_u8, 0..5)),
        kinds in option::weighted(0.4, vec(1..6_u16, 0..4)),
        times in option::weighted(0.2, vec(0..12_u64, 0..8)),
        since in option::weighted(0.2, 0..12_u64),
        until in option::weighted(0.2, 0..13_u64),
        terms in option::weighted(0.4, vec(vec(0..5_u8, 1..3), 1..4)),
        excluded in vec(any::<(Index, bool)>(), 0..4),
        limit in prop_oneof![Just(0), 1..12_u32],
    ) -> Search {
        Search { authors, signers, kinds, times, since, until, terms, excluded, limit }
    }
}

impl Draft {
    fn signer(&self) -> u8 {
        self.author + 4 * u8::from(self.by_subkey)
    }

    fn sign(&self) -> Record {
        let address = [
            &[0x80, 0, 0, 0, 0, 0][..],
            &self.kind.to_le_bytes(),
            &[self.nonce; 8],
            key(self.author).public().as_bytes(),
        ]
        .concat();
        let builder = Record::builder(Kind::new(self.kind))
            .replaces(Reference::from_bytes(address.try_into().unwrap()))
            .timestamp(Timestamp::from_millis(self.time))
            .flags(if self.private {
                Flags::TO_RECIPIENTS
            } else {
                Flags::default()
            })
            // Large ones make results span pages.
            .payload(vec![1; if self.is_large { 50_000 } else { 1 }]);
        let tag = |builder: RecordBuilder, (tag_type, value): &(usize, u8)| {
            builder.tag(TAG_TYPES[*tag_type], [*value])
        };
        self.tags
            .iter()
            .fold(builder, tag)
            .sign(&key(self.signer()))
            .unwrap()
    }
}

impl Search {
    fn exclusions(&self, all: &[(Draft, Record)]) -> Vec<Reference> {
        let name = |(index, by_id): &(Index, bool)| {
            let record = &index.get(all).1;
            if *by_id {
                record.id()
            } else {
                record.address()
            }
        };
        self.excluded.iter().map(name).collect()
    }

    fn filter(&self, all: &[(Draft, Record)]) -> Filter {
        let keys = |seeds: &[u8]| {
            seeds
                .iter()
                .map(|seed| key(*seed).public())
                .collect::<Vec<_>>()
        };
        let mut builder = Filter::builder().exclude(self.exclusions(all));
        if let Some(authors) = &self.authors {
            builder = builder.authors(keys(authors));
        }
        if let Some(signers) = &self.signers {
            builder = builder.signing_keys(keys(signers));
        }
        if let Some(kinds) = &self.kinds {
            builder = builder.kinds(kinds.iter().copied().map(Kind::new));
        }
        if let Some(times) = &self.times {
            builder = builder.timestamps(times.iter().copied().map(Timestamp::from_millis));
        }
        if let Some(since) = self.since {
            builder = builder.since(Timestamp::from_millis(since));
        }
        if let Some(until) = self.until {
            builder = builder.until(Timestamp::from_millis(until));
        }
        if let Some(terms) = &self.terms {
            builder = builder.tag_values(TAG_TYPES[0], terms.iter().map(|term| term.chunks(1)));
        }
        builder.build().unwrap()
    }

    fn finds(&self, (draft, record): &(Draft, Record), all: &[(Draft, Record)]) -> bool {
        let has_all = |term: &Vec<u8>| term.iter().all(|value| draft.tags.contains(&(0, *value)));
        !draft.private
            && self
                .authors
                .as_ref()
                .is_none_or(|list| list.contains(&draft.author))
            && self
                .signers
                .as_ref()
                .is_none_or(|list| list.contains(&draft.signer()))
            && self
                .kinds
                .as_ref()
                .is_none_or(|list| list.contains(&draft.kind))
            && self
                .times
                .as_ref()
                .is_none_or(|list| list.contains(&draft.time))
            && (self.since.unwrap_or(0)..self.until.unwrap_or(u64::MAX)).contains(&draft.time)
            && self
                .terms
                .as_ref()
                .is_none_or(|terms| terms.iter().any(has_all))
            && !self
                .exclusions(all)
                .iter()
                .any(|name| [record.id(), record.address()].contains(name))
    }
}

async fn compare(drafts: Vec<Draft>, searches: Vec<Search>) {
    let all: Vec<_> = drafts
        .into_iter()
        .map(|draft| (draft.clone(), draft.sign()))
        .collect();
    let (mut accepted, mut current) = (Vec::new(), BTreeMap::<_, &(Draft, Record)>::new());
    for item @ (draft, record) in &all {
        let may_replace = |(old, old_record): &&(Draft, Record)| {
            record.id() > old_record.id() && (!draft.by_subkey || old.by_subkey)
        };
        if current.get(&record.address()).is_none_or(may_replace) {
            current.insert(record.address(), item);
            accepted.push(item);
        }
    }
    let mut stored: Vec<_> = current.into_values().collect();
    stored.sort_by_key(|(_, record)| std::cmp::Reverse(record.id()));

    let server = Server::start();
    let mut clients = Vec::new();
    for search in &searches {
        let mut client = server.connect().await;
        client.subscribe(&search.filter(&all)).await;
        clients.push(client);
    }
    let records: Vec<_> = all.iter().map(|(_, record)| record.clone()).collect();
    server.connect().await.submit(&records).await;

    for (search, mut client) in searches.iter().zip(clients) {
        let scan = |items: &[&(Draft, Record)]| -> Vec<_> {
            items
                .iter()
                .filter(|item| search.finds(item, &all))
                .map(|item| item.1.clone())
                .collect()
        };
        assert_eq!(
            client.unsubscribe().await,
            scan(&accepted),
            "live: {search:?}"
        );
        let mut expected = scan(&stored);
        expected.truncate(if search.limit == 0 {
            usize::MAX
        } else {
            search.limit as usize
        });
        assert_eq!(
            client.query(&search.filter(&all), search.limit).await,
            expected,
            "{search:?}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 50, ..seeded(16) })]

    #[test]
    fn indexes_find_what_a_naive_scan_finds(drafts in vec(draft(), 1..150), searches in vec(search(), 30)) {
        tokio::runtime::Runtime::new().unwrap().block_on(compare(drafts, searches));
    }
}
