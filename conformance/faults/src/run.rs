//! One run: rounds of faults under load, and then a last look at every node.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::check::recovery::{self, Entry};
use crate::client::Node;
use crate::cluster::{Cluster, SIZE};
use crate::log::{self, Log, Time};
use crate::plan::{Fault, FaultKind, Plan, Step};
use crate::workloads::{self, Load, patiently};

/// How long the cluster is waited for. It is far more than it may take, to show by how much it failed.
const PATIENCE: Duration = Duration::from_secs(60);

/// How long all nodes must have been ready before the next round.
const CALM: Time = 2.0;

/// How long streams have to deliver the last writes.
const DELIVERY: Duration = Duration::from_secs(10);

const POLL: Duration = Duration::from_millis(400);

struct Run {
    cluster: Cluster,
    loads: Vec<Load>,
    readiness: Arc<Readiness>,
    log: Log,
    /// What the processes print, with the faults in between.
    output: Log,
}

/// Since when each node has been ready.
type Readiness = Mutex<[Option<Time>; SIZE]>;

pub(crate) async fn run(
    mut plan: Plan,
    length: Duration,
    binaries: &[PathBuf],
    left_out: &[String],
    logs: &Path,
) -> Result<()> {
    fs::create_dir_all(logs)?;
    let (log, output) = (
        Log::create(logs, recovery::LOG)?,
        Log::create(logs, "output")?,
    );
    let mut workloads = workloads::all();
    workloads.retain(|it| !left_out.iter().any(|name| name == it.name()));
    for name in left_out {
        log.write(Entry::LeftOut(name.clone()));
    }
    let tables: Vec<_> = workloads.iter().map(|it| it.config()).collect();
    let cluster = Cluster::start(binaries, &tables.join("\n"), &output).await?;
    let mut run = Run {
        cluster,
        loads: Vec::new(),
        readiness: Arc::default(),
        log,
        output,
    };
    let mut monitors = JoinSet::new();
    monitors.spawn(note_stalls(run.log.clone()));
    for node in run.cluster.nodes() {
        monitors.spawn(poll(node, Arc::clone(&run.readiness), run.log.clone()));
    }
    let advice = format!("see {}", logs.join("output.jsonl").display());
    if !run.recover().await {
        // NATS servers that start at once sometimes never learn that all three can hold a stream.
        run.cluster.restart_brokers().await?;
        ensure!(run.recover().await, "the cluster did not start; {advice}");
    }
    for workload in workloads {
        let load = Load::start(workload, run.cluster.nodes(), logs)?;
        run.loads.push(load);
    }
    ensure!(run.recover().await, "the load did not start; {advice}");

    let end = Instant::now() + length;
    while Instant::now() < end && run.round(plan.round()).await? {}

    run.finish_load(logs).await?;
    monitors.shutdown().await;
    run.inspect().await
}

impl Run {
    /// Tells whether the cluster came back.
    async fn round(&mut self, steps: Vec<(Duration, Step)>) -> Result<bool> {
        let start = Instant::now();
        for (time, step) in steps {
            sleep_until(start + time).await;
            self.output.write(format!("{step:?}"));
            match step {
                Step::Inflict(fault) => {
                    self.log.write(Entry::Inflicted(fault));
                    self.cluster.inflict(fault).await?;
                }
                Step::Heal(fault) => {
                    self.cluster.heal(fault).await?;
                    self.log.write(Entry::Healed(fault));
                }
            }
        }
        let has_recovered = self.recover().await;
        let idle = self.idle_since(self.all_ready_since().unwrap_or(log::now()));
        self.log.write(Entry::RoundEnded { idle });
        Ok(has_recovered)
    }

    /// Waits until all nodes are ready, stay so, and acknowledge new writes of every workload.
    async fn recover(&self) -> bool {
        let start = log::now();
        let is_well = || {
            let since = self.all_ready_since().map(|since| since.max(start));
            since.is_some_and(|it| log::now() > it + CALM && self.idle_since(it).is_empty())
        };
        let recovery = async {
            while !is_well() {
                sleep(POLL).await;
            }
        };
        timeout(PATIENCE, recovery).await.is_ok()
    }

    fn all_ready_since(&self) -> Option<Time> {
        let since = *self.readiness.lock();
        (since.into_iter()).try_fold(0.0, |latest: Time, it| Some(latest.max(it?)))
    }

    fn idle_since(&self, time: Time) -> Vec<String> {
        let idle = self.loads.iter().flat_map(|load| load.idle_since(time));
        idle.collect()
    }

    async fn finish_load(&mut self, logs: &Path) -> Result<()> {
        self.loads.iter().for_each(Load::stop_writing);
        for load in &mut self.loads {
            load.await_writers().await;
        }
        let end = Instant::now() + DELIVERY;
        for load in &mut self.loads {
            while Instant::now() < end && load.workload.check(logs)?.awaits_delivery() {
                sleep(2 * POLL).await;
            }
            load.stop_watching().await;
        }
        Ok(())
    }

    /// Reads all state from every node, and then from one that has only the brokers to go by.
    async fn inspect(&mut self) -> Result<()> {
        let nodes = self.cluster.nodes();
        for node in &nodes {
            self.inspect_node(node).await;
        }
        let replacement = Fault {
            kind: FaultKind::ReplaceGateway,
            target: 0,
            cut: None,
        };
        self.output.write(format!("{replacement:?}"));
        self.cluster.inflict(replacement).await?;
        self.cluster.heal(replacement).await?;
        self.inspect_node(&nodes[replacement.target]).await;
        self.log.write(Entry::Finished);
        Ok(())
    }

    async fn inspect_node(&self, node: &Node) {
        let ready = async {
            while node.ready().await.is_err() {
                sleep(POLL).await;
            }
        };
        let _ = timeout(PATIENCE, ready).await;
        for load in &self.loads {
            if let Err(error) = load.inspect(node).await {
                self.log.write(Entry::Unreadable {
                    node: node.number,
                    cause: format!("{}: {error:#}", load.workload.name()),
                });
            }
        }
    }
}

/// Logs each change of a node's readiness.
async fn poll(node: Node, readiness: Arc<Readiness>, log: Log) {
    let mut last = None;
    loop {
        let cause = patiently(node.ready()).await.err().map(|it| it.to_string());
        if last.as_ref() != Some(&cause) {
            let node = node.number;
            readiness.lock()[node] = cause.is_none().then(log::now);
            log.write(match cause.clone() {
                None => Entry::Ready { node },
                Some(cause) => Entry::Unready { node, cause },
            });
            last = Some(cause);
        }
        sleep(POLL).await;
    }
}

/// Logs when this process is kept from running. It carries the proxies, so that is a fault too.
async fn note_stalls(log: Log) {
    loop {
        let due = Instant::now() + POLL;
        sleep_until(due).await;
        if due.elapsed() > POLL {
            let seconds = due.elapsed().as_secs_f64();
            log.write(Entry::Stalled { seconds });
        }
    }
}
