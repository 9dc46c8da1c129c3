//! The quantities that workloads report.

/// Values are in base units: seconds, bytes, or a fraction of one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Metric {
    DeliveriesPerCpuSecond,
    BytesPerCpuSecond,
    DeliveriesPerSecond,
    CoresBusy,
    BusiestThread,
    Deliveries,
    Reconnects,
    Misdeliveries,
    MedianLatency,
    P99Latency,
    IdleBytes,
    IdleBytesAfterLarge,
    CpuPerEvent,
    CpuPerJoin,
    UntilListsAreRight,
    ConnectsPerCpuSecond,
    ConnectsPerSecond,
    PeakGrowth,
    PeakMemory,
    FirstTry,
    EarlyMemory,
    LateMemory,
}

impl Metric {
    pub(crate) fn describe(self, value: f64) -> String {
        format!("{} {}", self.show(value), self.label())
    }

    pub(super) fn label(self) -> &'static str {
        match self {
            Self::DeliveriesPerCpuSecond => "deliveries per CPU second",
            Self::BytesPerCpuSecond => "bytes per CPU second",
            Self::DeliveriesPerSecond => "deliveries per second",
            Self::CoresBusy => "cores busy",
            Self::BusiestThread => "of CPU time in the busiest thread",
            Self::Deliveries => "deliveries",
            Self::Reconnects => "reconnects",
            Self::Misdeliveries => "lost, doubled or out of order",
            Self::MedianLatency => "median latency",
            Self::P99Latency => "p99 latency",
            Self::IdleBytes => "memory per connection",
            Self::IdleBytesAfterLarge => "memory per connection after large messages",
            Self::CpuPerEvent => "CPU time per event",
            Self::CpuPerJoin => "CPU time per join",
            Self::UntilListsAreRight => "from the kill until every list is right",
            Self::ConnectsPerCpuSecond => "connects per CPU second",
            Self::ConnectsPerSecond => "connects per second",
            Self::PeakGrowth => "peak memory growth",
            Self::PeakMemory => "peak memory",
            Self::FirstTry => "published, and not told to retry",
            Self::EarlyMemory => "memory in the second tenth",
            Self::LateMemory => "memory in the last tenth",
        }
    }

    pub(super) fn show(self, value: f64) -> String {
        let (scaled, unit) = match self {
            Self::CoresBusy => return format!("{value:.2}"),
            Self::Deliveries | Self::Reconnects | Self::Misdeliveries => return format!("{value}"),
            Self::BusiestThread | Self::FirstTry => return format!("{:.0}%", value * 100.0),
            Self::MedianLatency | Self::P99Latency => (value * 1e3, "ms"),
            Self::CpuPerEvent | Self::CpuPerJoin => (value * 1e6, "µs"),
            Self::UntilListsAreRight => (value, "s"),
            Self::IdleBytes | Self::IdleBytesAfterLarge => return format!("{value:.0} B"),
            Self::PeakGrowth | Self::PeakMemory | Self::EarlyMemory | Self::LateMemory => {
                (value / 1e6, "MB")
            }
            _ if value >= 1e9 => (value / 1e9, "G"),
            _ if value >= 1e6 => (value / 1e6, "M"),
            _ => (value / 1e3, "k"),
        };
        let decimals = usize::from(scaled < 100.0) + usize::from(scaled < 10.0);
        format!("{scaled:.decimals$} {unit}")
    }
}
