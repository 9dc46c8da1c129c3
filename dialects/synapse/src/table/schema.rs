//! Each kind's fields, and the groups in which clients can read changes to them.

use std::sync::LazyLock;

use crate::wire::Kind;

/// Some of one kind's fields: a bit for each, by its place in the schema.
pub(crate) type Fields = u32;

pub(crate) const USER_DATA: Fields = 1 << 31;
pub(crate) const ALL_FIELDS: Fields = Fields::MAX;

#[derive(Debug)]
pub(crate) struct Schema {
    pub(crate) name: &'static str,
    /// All but `id`, `type` and `user_data`.
    pub(crate) fields: &'static [Field],
    /// A group that contains another comes before it.
    groups: Vec<Fields>,
}

#[derive(Debug)]
pub(crate) struct Field {
    pub(crate) name: &'static str,
    pub(crate) shape: Shape,
    pub(crate) is_nullable: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    Flag,
    Integer { min: i64, max: u64 },
    Float,
    Text,
    OneOf(&'static [&'static str]),
    Url,
    Date,
    Texts,
}

impl Kind {
    /// The kind of which `name` is the `type`, if resources of it can exist.
    pub(crate) fn named(name: &str) -> Option<Self> {
        let kinds = [
            Self::Server,
            Self::Torrent,
            Self::File,
            Self::Peer,
            Self::Tracker,
        ];
        kinds.into_iter().find(|kind| kind.name() == name)
    }

    pub(crate) fn name(self) -> &'static str {
        self.schema().name
    }

    pub(crate) fn schema(self) -> &'static Schema {
        &SCHEMAS[self as usize]
    }

    pub(crate) fn is_subresource(self) -> bool {
        matches!(self, Self::File | Self::Peer | Self::Tracker)
    }
}

impl Schema {
    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }

    pub(crate) fn bit(&self, name: &str) -> Fields {
        self.position(name).map_or(0, |at| 1 << at)
    }

    /// The groups that carry `changed`, or `None` if only the complete resource can.
    pub(crate) fn groups_for(&self, changed: Fields) -> Option<Vec<Fields>> {
        let mut left = changed;
        let mut chosen = Vec::new();
        for (at, &group) in self.groups.iter().enumerate() {
            let in_later_groups = self.groups[at + 1..].iter().fold(0, |all, g| all | g);
            if left & group & !in_later_groups != 0 {
                chosen.push(group);
                left &= !group;
            }
        }
        (left == 0).then_some(chosen)
    }

    fn new(name: &'static str, fields: &'static [Field], groups: &[&str]) -> Self {
        let mut schema = Self {
            name,
            fields,
            groups: Vec::new(),
        };
        let bits = |group: &&str| group.split(' ').map(|name| schema.bit(name)).sum();
        schema.groups = groups.iter().map(bits).chain([USER_DATA]).collect();
        schema
    }
}

/// In the order of [`Kind`]'s variants.
static SCHEMAS: LazyLock<[Schema; 6]> = LazyLock::new(|| {
    let server_groups = [
        "throttle_up throttle_down",
        "rate_up rate_down transferred_up transferred_down ses_transferred_up ses_transferred_down",
        "rate_up rate_down",
        "free_space",
        "download_token",
    ];
    let torrent_groups = [
        "throttle_up throttle_down",
        "rate_up rate_down transferred_up transferred_down progress",
        "peers availability",
        "strategy",
        "priority",
        "path",
        "piece_field",
        "status error",
    ];
    [
        Schema::new("server", SERVER, &server_groups),
        Schema::new("torrent", TORRENT, &torrent_groups),
        Schema::new("file", FILE, &["priority", "progress"]),
        Schema::new("peer", PEER, &["rate_up rate_down", "availability"]),
        Schema::new("tracker", TRACKER, &["last_report error"]),
        Schema::new("piece", &[], &[]),
    ]
});

const SERVER: &[Field] = &[
    field("download_token", Shape::Text),
    field("rate_up", COUNT),
    field("rate_down", COUNT),
    nullable("throttle_up", THROTTLE),
    nullable("throttle_down", THROTTLE),
    field("transferred_up", COUNT),
    field("transferred_down", COUNT),
    field("ses_transferred_up", COUNT),
    field("ses_transferred_down", COUNT),
    field("free_space", COUNT),
    field("started", Shape::Date),
];

const TORRENT: &[Field] = &[
    nullable("name", Shape::Text),
    nullable("creator", Shape::Text),
    nullable("comment", Shape::Text),
    field("private", Shape::Flag),
    field("path", Shape::Text),
    field("created", Shape::Date),
    field("modified", Shape::Date),
    field("status", STATUS),
    nullable("error", Shape::Text),
    field("priority", PRIORITY),
    field("progress", Shape::Float),
    field("availability", Shape::Float),
    field("strategy", Shape::OneOf(&["rarest", "sequential"])),
    field("rate_up", COUNT),
    field("rate_down", COUNT),
    nullable("throttle_up", THROTTLE),
    nullable("throttle_down", THROTTLE),
    field("transferred_up", COUNT),
    field("transferred_down", COUNT),
    field("peers", up_to(u16::MAX as u64)),
    field("trackers", up_to(u8::MAX as u64)),
    field("tracker_urls", Shape::Texts),
    nullable("size", COUNT),
    nullable("pieces", COUNT),
    nullable("piece_size", up_to(u32::MAX as u64)),
    field("piece_field", Shape::Text),
    nullable("files", up_to(u32::MAX as u64)),
];

const FILE: &[Field] = &[
    field("torrent_id", Shape::Text),
    field("path", Shape::Text),
    field("progress", Shape::Float),
    field("availability", Shape::Float),
    field("priority", PRIORITY),
    field("size", COUNT),
];

const PEER: &[Field] = &[
    field("torrent_id", Shape::Text),
    field("client_id", Shape::Text),
    field("ip", Shape::Text),
    field("rate_up", COUNT),
    field("rate_down", COUNT),
    field("availability", Shape::Float),
];

const TRACKER: &[Field] = &[
    field("torrent_id", Shape::Text),
    field("url", Shape::Url),
    field("last_report", Shape::Date),
    nullable("error", Shape::Text),
];

const COUNT: Shape = up_to(u64::MAX);
const PRIORITY: Shape = up_to(5);
const THROTTLE: Shape = Shape::Integer {
    min: -1,
    max: i64::MAX as u64,
};
const STATUS: Shape = Shape::OneOf(&[
    "paused", "hashing", "error", "magnet", "pending", "leeching", "idle", "seeding",
]);

const fn up_to(max: u64) -> Shape {
    Shape::Integer { min: 0, max }
}

const fn field(name: &'static str, shape: Shape) -> Field {
    Field {
        name,
        shape,
        is_nullable: false,
    }
}

const fn nullable(name: &'static str, shape: Shape) -> Field {
    Field {
        is_nullable: true,
        ..field(name, shape)
    }
}
