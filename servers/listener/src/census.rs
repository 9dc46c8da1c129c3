//! Counting connections against their caps.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) struct Census {
    cap: usize,
    cap_per_address: Option<usize>,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's place, given up when dropped.
pub(crate) struct Seat {
    census: Arc<Census>,
    /// Boxed, because most servers count no addresses.
    address: Option<Box<IpAddr>>,
}

pub(crate) enum Full {
    Server,
    Address,
}

impl Census {
    pub(crate) fn new(cap: usize, cap_per_address: Option<usize>) -> Arc<Self> {
        Arc::new(Self {
            cap,
            cap_per_address,
            counts: Mutex::default(),
        })
    }

    /// Takes a seat. One without an address counts toward the total only.
    pub(crate) fn enter(self: &Arc<Self>, address: Option<IpAddr>) -> Result<Seat, Full> {
        let mut counts = self.counts.lock();
        if counts.total >= self.cap {
            return Err(Full::Server);
        }
        let capped = address.zip(self.cap_per_address);
        if let Some((address, cap)) = capped {
            if counts.by_address.get(&address).copied().unwrap_or(0) >= cap {
                return Err(Full::Address);
            }
            *counts.by_address.entry(address).or_default() += 1;
        }
        counts.total += 1;
        Ok(Seat {
            census: Arc::clone(self),
            address: capped.map(|(address, _)| Box::new(address)),
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.census.counts.lock();
        counts.total -= 1;
        let Some(address) = self.address.as_deref() else {
            return;
        };
        match counts.by_address.get_mut(address) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.by_address.remove(address)),
        }
    }
}
