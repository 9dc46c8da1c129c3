//! From a publish's body to its events, in one pass that copies only what an event keeps.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use isogloss_core::{Event, Json, Op};
use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::Failure;
use super::msgpack::Transcoded;

#[derive(Debug, Clone, Copy)]
pub(super) enum Format {
    Json,
    Ndjson,
    MessagePack,
    /// No type, or one that says nothing, such as curl's default. JSON and NDJSON are both taken.
    Unstated,
}

type Take<'a> = dyn FnMut(Event) -> Result<(), Failure> + 'a;

/// More than a body has room for, unless the ids repeat or are shorter than real ones.
const MAX_AUDIENCE: usize = 2_000_000;

const FIELDS: [&str; 8] = ["topic", "tenant", "id", "op", "data", "old", "to", "meta"];

const CURL_HINT: &str = "curl needs --data-binary, since -d drops a file's line ends";

impl Format {
    pub(super) fn of(content_type: Option<&str>) -> Self {
        let essence = content_type
            .and_then(|text| text.split(';').next())
            .unwrap_or_default();
        let subtype = essence.rsplit('/').next().unwrap_or_default().trim();
        let is = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(subtype));
        if is(&["json"]) {
            Self::Json
        } else if is(&["x-ndjson", "ndjson", "jsonl", "x-jsonlines"]) {
            Self::Ndjson
        } else if is(&["msgpack", "x-msgpack", "vnd.msgpack"]) {
            Self::MessagePack
        } else {
            Self::Unstated
        }
    }
}

/// Gives each event to `take` as it is read. A failure of `take` ends the reading.
pub(super) fn parse<'t>(
    format: Format,
    body: &[u8],
    take: &'t mut Take<'t>,
) -> Result<(), Failure> {
    let mut batch = Batch {
        take,
        count: 0,
        taken: 0,
        refusal: None,
        in_event: false,
        field: None,
    };
    let text = || {
        crate::text::decode(body).map_err(|problem| {
            let hint = "MessagePack needs `Content-Type: application/msgpack`";
            Failure::bad_request(format_args!("{problem} ({hint})"))
        })
    };
    match format {
        Format::MessagePack => batch.read_msgpack(body)?,
        Format::Ndjson => batch.read_lines(&text()?)?,
        Format::Json | Format::Unstated => {
            let text = text()?;
            if text.trim_start().is_empty() {
                return Err(Failure::bad_request(
                    "the body is empty; send an event, or an array of them",
                ));
            }
            let mut json = serde_json::Deserializer::from_str(&text);
            let read = batch.read::<Json, _>(&mut json);
            read.map_err(|error| batch.blame("JSON", error))?;
            match (json.end(), format) {
                (Ok(()), _) => {}
                (Err(_), Format::Unstated) => {
                    batch.count = 0;
                    batch.read_lines(&text)?;
                }
                (Err(error), _) => {
                    let hint = "send an array, or use `Content-Type: application/x-ndjson`";
                    return Err(Failure::bad_request(format_args!(
                        "{error}; for several events, {hint} ({CURL_HINT})"
                    )));
                }
            }
        }
    }
    Ok(())
}

/// How many events there were so far, and where in the next one the parser is.
struct Batch<'t> {
    take: &'t mut Take<'t>,
    count: usize,
    /// More than `count` while the start is read again, as another format.
    taken: usize,
    refusal: Option<Failure>,
    in_event: bool,
    field: Option<Cow<'static, str>>,
}

impl Batch<'_> {
    fn read<'de, P, D>(&mut self, input: D) -> Result<(), D::Error>
    where
        P: Deserialize<'de> + Into<Json>,
        D: Deserializer<'de>,
    {
        input.deserialize_any(Events::<P> {
            batch: self,
            in_array: false,
            payload: PhantomData,
        })
    }

    fn read_lines(&mut self, text: &str) -> Result<(), Failure> {
        for (line, text) in (1..).zip(text.split('\n')) {
            // Files that were joined have a byte-order mark where each began.
            let text = text.trim_start_matches('\u{feff}');
            if text.trim_start().is_empty() {
                continue;
            }
            self.in_event = true;
            let mut json = serde_json::Deserializer::from_str(text);
            self.read::<Json, _>(&mut json).map_err(|error| {
                if error.is_eof() && text.trim_start().starts_with('[') {
                    return Failure::bad_request(format_args!(
                        "line {line} starts a JSON array that goes on over more lines, and NDJSON has one \
                         event on each; send an array with `Content-Type: application/json`"
                    ));
                }
                let problem = error.to_string();
                let problem = problem
                    .rsplit_once(" at line 1 ")
                    .map_or(&*problem, |split| split.0);
                self.blame(
                    "NDJSON",
                    format_args!("{problem} at line {line} column {}", error.column()),
                )
            })?;
            json.end().map_err(|error| {
                let column = error.column();
                Failure::bad_request(format_args!(
                    "line {line} goes on after its event, at column {column}; \
                     put each on a line of its own ({CURL_HINT})"
                ))
            })?;
        }
        Ok(())
    }

    fn read_msgpack(&mut self, body: &[u8]) -> Result<(), Failure> {
        let mut rest = body;
        let read = self.read::<Transcoded, _>(&mut rmp_serde::Deserializer::new(&mut rest));
        read.map_err(|error| self.blame("MessagePack", error))?;
        if !rest.is_empty() {
            return Err(Failure::bad_request(
                "bytes follow the MessagePack value; for several events, send an array",
            ));
        }
        Ok(())
    }

    fn add<E: Error>(&mut self, event: Event) -> Result<(), E> {
        self.count += 1;
        if self.count > self.taken {
            self.taken = self.count;
            self.refusal = (self.take)(event).err();
        }
        self.in_event = false;
        self.refusal
            .as_ref()
            .map_or(Ok(()), |_| Err(E::custom("refused")))
    }

    fn blame(&mut self, format: &str, problem: impl fmt::Display) -> Failure {
        if let Some(refusal) = self.refusal.take() {
            return refusal;
        }
        if !self.in_event {
            return Failure::bad_request(format_args!(
                "the body is not events in {format}: {problem}"
            ));
        }
        Failure::in_item(self.count, self.field.as_deref(), problem)
    }
}

/// Reads an event or an array of them, with payloads of type `P`.
struct Events<'a, 't, P> {
    batch: &'a mut Batch<'t>,
    in_array: bool,
    payload: PhantomData<P>,
}

/// A string that is borrowed, unless it has escapes.
#[derive(Deserialize)]
#[serde(transparent)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de, P: Deserialize<'de> + Into<Json>> DeserializeSeed<'de> for Events<'_, '_, P> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        self.batch.in_event = true;
        input.deserialize_any(self)
    }
}

impl<'de, P: Deserialize<'de> + Into<Json>> Visitor<'de> for Events<'_, '_, P> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.in_array {
            "an event, which is an object"
        } else {
            "an event, or an array of them"
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if self.in_array {
            return Err(A::Error::invalid_type(serde::de::Unexpected::Seq, &self));
        }
        loop {
            let item = Events {
                batch: &mut *self.batch,
                in_array: true,
                payload: self.payload,
            };
            if items.next_element_seed(item)?.is_none() {
                return Ok(());
            }
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let batch = self.batch;
        batch.in_event = true;
        let (mut topic, mut tenant, mut id) = (None::<Text>, None::<Text>, None::<Text>);
        let (mut data, mut old, mut meta) = (None::<P>, None::<P>, None::<P>);
        let (mut op, mut to) = (Op::Notify, None::<Vec<String>>);
        let mut seen = [false; FIELDS.len()];
        while let Some(Text(name)) = fields.next_key()? {
            // A misspelt `to` or `tenant` must not widen an event's audience.
            let Some(index) = FIELDS.iter().position(|known| *known == name) else {
                batch.field = Some(name[..name.floor_char_boundary(64)].to_owned().into());
                return Err(A::Error::custom(format_args!(
                    "no such field (there are {})",
                    FIELDS.join(", ")
                )));
            };
            batch.field = Some(FIELDS[index].into());
            if std::mem::replace(&mut seen[index], true) {
                return Err(A::Error::custom("is given twice"));
            }
            match FIELDS[index] {
                "topic" => topic = fields.next_value()?,
                "tenant" => tenant = Some(fields.next_value()?),
                "id" => id = fields.next_value()?,
                "op" => op = parse_op(fields.next_value()?)?,
                "data" => data = fields.next_value()?,
                "old" => old = fields.next_value()?,
                "to" => to = Some(parse_audience(fields.next_value()?)?),
                _ => meta = fields.next_value()?,
            }
            batch.field = None;
        }
        let Some(Text(topic)) = topic else {
            batch.field = Some("topic".into());
            return Err(A::Error::custom("is missing"));
        };
        let event = Event::new(topic).with_op(op);
        let event = with(event, tenant.map(|text| text.0), Event::with_tenant);
        let event = with(event, id.map(|text| text.0), Event::with_id);
        let event = with(event, data.map(P::into), Event::with_data);
        let event = with(event, old.map(P::into), Event::with_old);
        let event = with(event, meta.map(P::into), Event::with_meta);
        batch.add(with(event, to, Event::with_audience))
    }
}

/// The users of `to`, counted as they are read.
struct Audience(Vec<String>);

impl<'de> Deserialize<'de> for Audience {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Audience {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut users: A) -> Result<Self, A::Error> {
        while let Some(user) = users.next_element()? {
            if self.0.len() == MAX_AUDIENCE {
                return Err(A::Error::custom(format_args!(
                    "names more than {MAX_AUDIENCE} users"
                )));
            }
            self.0.push(user);
        }
        Ok(self)
    }
}

fn with<T>(event: Event, value: Option<T>, set: impl FnOnce(Event, T) -> Event) -> Event {
    match value {
        Some(value) => set(event, value),
        None => event,
    }
}

/// Go writes an empty list as null, which must not turn no one into everyone.
fn parse_audience<E: Error>(users: Option<Audience>) -> Result<Vec<String>, E> {
    users
        .map(|users| users.0)
        .ok_or_else(|| E::custom("is null (send [] to reach no one, or leave it out to reach all)"))
}

fn parse_op<E: Error>(name: Option<Text<'_>>) -> Result<Op, E> {
    match name.as_ref().map(|name| &*name.0) {
        None | Some("notify") => Ok(Op::Notify),
        Some("create") => Ok(Op::Create),
        Some("update") => Ok(Op::Update),
        Some("delete") => Ok(Op::Delete),
        Some(_) => Err(E::custom("expected notify, create, update or delete")),
    }
}
