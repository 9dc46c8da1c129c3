//! What is measured, and on whom.

mod flood;
mod latency;
mod memory;
mod presence;
mod replay;
mod resume;
mod throughput;

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;

use crate::load::Load;
use crate::load::wire::Wire;
use crate::report::Metric;
use crate::servers::{Launcher, Running, Server, Setup};

/// How many requests of a flood may be undelivered, for each publisher.
const WINDOW: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Workload {
    /// 1,000 subscribers of one topic; 100 events a request
    Burst,
    /// Burst in FreeSDN's dialect
    BurstFreesdn,
    /// Burst in Mosaic's dialect, on a configured topic
    BurstMosaic,
    /// Burst of ephemeral records
    BurstRecord,
    /// Burst published on one gateway, with the subscribers on another
    BurstNats,
    /// Burst, with every event kept in history
    BurstHistory,
    /// Burst-history published on one gateway, with the subscribers on another
    BurstHistoryNats,
    /// Burst over event streams, with history
    BurstStreams,
    /// Burst in Pusher's dialect, through its API
    BurstPusher,
    /// Burst in Centrifugo's dialect, with history
    BurstCentrifugo,
    /// The same in Protobuf
    BurstProtobuf,
    /// Burst published to Redis as Cozy's server does, and read from there
    BurstRedis,
    /// Burst with 10,000 subscribers
    #[value(name = "burst-10k")]
    Burst10k,
    /// Burst over TLS
    BurstTls,
    /// Burst of 2 KB events, compressed
    BurstDeflate,
    /// Burst with the server on both cores
    Cores,
    /// 10,000 subscribers over 1,000 ids; one event for each id in a request
    Rooms,
    /// Rooms in Pusher's dialect, through its API
    RoomsPusher,
    /// 10,000 subscribers of an id each; one event a request, on one connection
    Single,
    /// The same from 64 connections
    #[value(name = "single-64")]
    Single64,
    /// 1,000 subscribers of one topic; 50 single events a second
    Steady,
    /// Steady, with the gateway's write delay at 100 ms
    SteadyDelayed,
    /// Steady for 10 subscribers, beside a burst on another topic
    Quiet,
    /// Memory of the 10,000 of rooms, before and after a large message each way
    Idle,
    /// Idle, with compression
    IdleDeflate,
    /// Idle, with event streams over HTTP/1.1
    IdleStreams,
    /// Idle, each connection in one of Pusher's presence channels
    IdlePresence,
    /// Idle, in Centrifugo's dialect
    IdleCentrifugo,
    /// 1,000 members join 10 presence channels on two gateways, one of which is then killed
    #[value(name = "presence-1k")]
    Presence1k,
    /// The same with 10,000 in 100
    #[value(name = "presence-10k")]
    Presence10k,
    /// Event streams that are cut about every 15 s, while all get two events a second
    Resume,
    /// Resume on two gateways, one of which is killed halfway
    ResumeNats,
    /// Resume in Centrifugo's dialect
    ResumeCentrifugo,
    /// Resume-nats in Centrifugo's dialect
    ResumeCentrifugoNats,
    /// Event streams that come back for the last 100 events of a history of 1,000
    #[value(name = "replay-1k")]
    Replay1k,
    /// The same, of 1,000,000
    #[value(name = "replay-1m")]
    Replay1m,
    /// Publishing to one subscriber, beside 1,000 unrelated subscriptions
    #[value(name = "publish-1k")]
    Publish1k,
    /// The same beside 1,000,000
    #[value(name = "publish-1m")]
    Publish1m,
    /// Connecting, authenticating, subscribing and leaving
    Connects,
    /// Memory under a 50 MB flood, with 100 subscribers that never read and one that does
    Stalled,
    /// Memory while 32 publishers send the costliest 16 MiB bodies at once
    Flood,
    /// Memory over ten minutes of connecting, subscribing, publishing and leaving
    Churn,
}

/// One measurement of one server.
#[derive(Debug)]
pub(crate) struct Trial<'a> {
    pub(crate) launcher: &'a Launcher,
    pub(crate) server: Server,
    pub(crate) duration: Duration,
    pub(crate) resume_clients: usize,
    pub(crate) replay_history: usize,
}

pub(crate) type Figures = Vec<(Metric, f64)>;

impl Workload {
    pub(crate) fn servers(self) -> &'static [Server] {
        use Server::{Axum, Bare, Bun, Gateway, Nats, Nchan, Sockudo};
        match self {
            Self::Burst | Self::Rooms | Self::Steady => &[Gateway, Bun, Nats, Axum, Bare],
            Self::Idle => &[Gateway, Bun, Nats, Axum],
            Self::BurstTls
            | Self::BurstDeflate
            | Self::Single
            | Self::Single64
            | Self::SteadyDelayed
            | Self::Quiet
            | Self::Connects => &[Gateway, Bun],
            Self::Burst10k => &[Gateway, Bare],
            Self::BurstStreams => &[Gateway, Nchan],
            Self::BurstPusher => &[Gateway, Sockudo],
            _ => &[Gateway],
        }
    }

    pub(crate) fn is_resume(self) -> bool {
        matches!(
            self,
            Self::Resume | Self::ResumeNats | Self::ResumeCentrifugo | Self::ResumeCentrifugoNats
        )
    }

    pub(crate) fn setup(self) -> Setup {
        match self {
            Self::BurstFreesdn => Setup::Dialect(Wire::FreeSdn),
            Self::BurstMosaic => Setup::Dialect(Wire::Mosaic),
            Self::BurstRecord => Setup::Dialect(Wire::Record),
            Self::BurstStreams | Self::IdleStreams | Self::Resume => Setup::Dialect(Wire::Mercure),
            Self::BurstPusher | Self::RoomsPusher => Setup::Dialect(Wire::Pusher),
            Self::IdlePresence => Setup::Dialect(Wire::PusherPresence),
            Self::Presence1k | Self::Presence10k => Setup::ClusterWithHistory(Wire::PusherPresence),
            Self::BurstCentrifugo | Self::IdleCentrifugo | Self::ResumeCentrifugo => {
                Setup::Dialect(Wire::Centrifugo)
            }
            Self::BurstProtobuf => Setup::Dialect(Wire::CentrifugoProtobuf),
            Self::ResumeCentrifugoNats => Setup::ClusterWithHistory(Wire::Centrifugo),
            Self::BurstHistory => Setup::History,
            Self::BurstNats => Setup::Cluster,
            Self::BurstHistoryNats => Setup::ClusterWithHistory(Wire::Cozy),
            Self::ResumeNats => Setup::ClusterWithHistory(Wire::Mercure),
            Self::BurstRedis => Setup::Redis,
            Self::Replay1k | Self::Replay1m => Setup::UnboundedHistory,
            Self::BurstTls => Setup::Tls,
            Self::BurstDeflate | Self::IdleDeflate => Setup::Compression,
            Self::SteadyDelayed => Setup::WriteDelay,
            Self::Cores => Setup::BothCores,
            _ => Setup::Plain,
        }
    }

    pub(crate) fn run(self, trial: &Trial<'_>) -> Result<Figures> {
        let server = &mut trial.launcher.start(trial.server, self.setup())?;
        let duration = trial.duration;
        match self {
            Self::Burst
            | Self::BurstFreesdn
            | Self::BurstMosaic
            | Self::BurstRecord
            | Self::BurstNats
            | Self::BurstHistory
            | Self::BurstHistoryNats
            | Self::BurstStreams
            | Self::BurstPusher
            | Self::BurstCentrifugo
            | Self::BurstProtobuf
            | Self::BurstRedis
            | Self::BurstTls => throughput::burst(server, 1000, duration),
            Self::Burst10k => throughput::burst(server, 10_000, duration),
            Self::Cores => throughput::cores(server, duration),
            Self::Rooms | Self::RoomsPusher => throughput::rooms(server, duration),
            Self::BurstDeflate => throughput::documents(server, duration),
            Self::Single => throughput::single(server, 1, duration),
            Self::Single64 => throughput::single(server, 64, duration),
            Self::Steady | Self::SteadyDelayed => latency::steady(server, duration),
            Self::Quiet => latency::quiet(server, duration),
            Self::Idle
            | Self::IdleDeflate
            | Self::IdleStreams
            | Self::IdlePresence
            | Self::IdleCentrifugo => memory::idle(server),
            Self::Presence1k => presence::presence(server, 10),
            Self::Presence10k => presence::presence(server, 100),
            Self::Resume
            | Self::ResumeNats
            | Self::ResumeCentrifugo
            | Self::ResumeCentrifugoNats => resume::resume(server, trial.resume_clients, duration),
            Self::Replay1k => replay::replay(server, 1000, duration),
            Self::Replay1m => replay::replay(server, trial.replay_history, duration),
            Self::Publish1k => throughput::publish(server, 1, duration),
            Self::Publish1m => throughput::publish(server, 1000, duration),
            Self::Connects => throughput::connects(server, duration),
            Self::Stalled => memory::stalled(server),
            Self::Flood => flood::flood(server),
            Self::Churn => memory::churn(server, duration),
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// Measures wall time and a server's CPU time.
struct Stopwatch<'a> {
    server: &'a Running,
    started: Instant,
    cpu_before: Duration,
}

impl<'a> Stopwatch<'a> {
    fn start(server: &'a Running) -> Result<Self> {
        Ok(Self {
            server,
            started: Instant::now(),
            cpu_before: server.cpu_time()?,
        })
    }

    /// Seconds on the wall, and of the server's CPU time.
    fn read(&self) -> Result<(f64, f64)> {
        let cpu = self.server.cpu_time()? - self.cpu_before;
        Ok((self.started.elapsed().as_secs_f64(), cpu.as_secs_f64()))
    }
}

/// Gives JIT compilers, allocators and TCP's windows some traffic that is not counted.
fn warm_up(load: &mut Load) -> Result<()> {
    load.flood(2 * load.publishers(), lasting(Duration::from_millis(250)))?;
    (load.deliveries, load.bytes) = (0, 0);
    Ok(())
}

/// True until `duration` is over.
fn lasting(duration: Duration) -> impl Fn() -> bool {
    let end = Instant::now() + duration;
    move || Instant::now() < end
}

/// True `count` times.
fn times(count: usize) -> impl FnMut() -> bool {
    let mut left = 0..count;
    move || left.next().is_some()
}
