//! What the benchmark asks of Linux: cores, CPU clocks and resident memory.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub(crate) use self::scheduler::{cpu_time, pin};

/// The two cores that the benchmark uses.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cores {
    pub(crate) server: usize,
    pub(crate) load: usize,
}

impl Cores {
    /// The first two that this process may use, so `taskset` can choose them.
    pub(crate) fn choose() -> Result<Self> {
        match scheduler::allowed_cores()?[..] {
            [server, load, ..] => Ok(Self { server, load }),
            _ => bail!("the benchmark needs two cores: one for the server, one for the load"),
        }
    }
}

/// Children inherit the limit.
pub(crate) fn raise_descriptor_limit() -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

/// The nanoseconds that each living thread has run, by thread id.
pub(crate) fn thread_times(pid: u32) -> Result<Vec<(String, f64)>> {
    let threads = fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
    let times = threads.filter_map(|thread| {
        let schedstat = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        let nanoseconds = schedstat.split(' ').next()?.parse().ok()?;
        Some((thread.file_name().into_string().ok()?, nanoseconds))
    });
    Ok(times.collect())
}

/// Counted from the page tables: the figure in `status` is only approximate.
pub(crate) fn resident_bytes(pid: u32) -> Result<f64> {
    kibibytes(&format!("/proc/{pid}/smaps_rollup"), "Rss")
}

pub(crate) fn peak_resident_bytes(pid: u32) -> Result<f64> {
    kibibytes(&format!("/proc/{pid}/status"), "VmHWM")
}

pub(crate) fn describe_machine() -> String {
    let processor = field("/proc/cpuinfo", "model name").unwrap_or("Unknown processor".into());
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!(
        "{processor}, Linux {}",
        kernel.split('-').next().unwrap_or_default().trim()
    )
}

fn kibibytes(path: &str, name: &str) -> Result<f64> {
    Ok(field(path, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

fn field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("reading {path}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(key, _)| key.trim() == name);
    Ok(found
        .with_context(|| format!("{path} has no {name}"))?
        .1
        .trim()
        .to_owned())
}

#[cfg(target_os = "linux")]
mod scheduler {
    use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
    use nix::unistd::Pid;

    use super::{Duration, Result};

    const THIS_THREAD: Pid = Pid::from_raw(0);

    /// Confines this thread, and what it starts from now on, to `cores`.
    pub(crate) fn pin(cores: &[usize]) -> Result<()> {
        let mut set = CpuSet::new();
        cores.iter().try_for_each(|&core| set.set(core))?;
        Ok(sched_setaffinity(THIS_THREAD, &set)?)
    }

    /// User and system time of all of a process's threads, ended ones included.
    pub(crate) fn cpu_time(pid: u32) -> Result<Duration> {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(pid.try_into()?))?;
        Ok(clock.now()?.into())
    }

    pub(super) fn allowed_cores() -> Result<Vec<usize>> {
        let set = sched_getaffinity(THIS_THREAD)?;
        Ok((0..CpuSet::count())
            .filter(|&core| set.is_set(core) == Ok(true))
            .collect())
    }
}

/// Lets the workspace build elsewhere.
#[cfg(not(target_os = "linux"))]
mod scheduler {
    use super::{Duration, Result, bail};

    pub(crate) fn pin(_: &[usize]) -> Result<()> {
        bail!("the benchmark runs on Linux only")
    }

    pub(crate) fn cpu_time(_: u32) -> Result<Duration> {
        bail!("the benchmark runs on Linux only")
    }

    pub(super) fn allowed_cores() -> Result<Vec<usize>> {
        bail!("the benchmark runs on Linux only")
    }
}
