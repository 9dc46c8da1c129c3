//! The thread that owns the database. All goes through it, so replicas see changes in commit order.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use isogloss_core::storage::{Change, Replica, StorageError, TableSpec};
use redb::{Database, ReadableTable, TableDefinition, WriteTransaction};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use crate::OpenError;
use crate::directory::{self, Directory};

/// How many jobs may wait, and so how many share a commit at most. Further writers wait.
const QUEUE_LENGTH: usize = 1024;

const VERSIONS: TableDefinition<&str, u32> = TableDefinition::new("versions");

type WeakReplica = Weak<Arc<dyn Replica>>;

#[derive(Debug)]
pub(crate) struct Writer {
    pub(crate) path: PathBuf,
    running: Option<(mpsc::Sender<Order>, JoinHandle<()>)>,
}

pub(crate) enum Job {
    Open(TableSpec, WeakReplica),
    Write(Arc<str>, Vec<Change>),
    List(oneshot::Sender<Vec<TableSpec>>),
}

struct Order {
    job: Job,
    /// Entered for the replicas, which may set timers or spawn.
    runtime: Handle,
    done: oneshot::Sender<Result<(), StorageError>>,
}

struct Worker {
    /// `None` after a failure, since redb then takes no writes until it is reopened.
    database: Option<Database>,
    directory: Directory,
    replicas: Vec<(String, WeakReplica)>,
    /// Open tables whose versions could not be stored yet. They go with the next commit.
    unstamped: Vec<TableSpec>,
}

impl Writer {
    pub(crate) fn start(directory: Directory) -> Result<Self, OpenError> {
        let path = directory.path().to_owned();
        let database = match directory.open_database() {
            Err(error) if error.is_lack_of_room() => {
                tracing::error!(%error, "nothing can be stored until there is room");
                None
            }
            opened => Some(opened?),
        };
        let worker = Worker {
            database,
            directory,
            replicas: Vec::new(),
            unstamped: Vec::new(),
        };
        let (orders, queue) = mpsc::channel(QUEUE_LENGTH);
        let builder = thread::Builder::new().name("isogloss-storage".into());
        let thread = builder
            .spawn(|| worker.work(queue))
            .map_err(directory::at(&path))?;
        Ok(Self {
            path,
            running: Some((orders, thread)),
        })
    }

    pub(crate) async fn run(&self, job: Job) -> Result<(), StorageError> {
        let (done, outcome) = oneshot::channel();
        if let Some((orders, _)) = &self.running {
            let runtime = Handle::current();
            drop(orders.send(Order { job, runtime, done }).await);
        }
        let stopped = |_| StorageError::failed("its thread has stopped");
        outcome.await.map_err(stopped)?
    }
}

/// Waits for the database to close, so that the directory can be opened again at once.
impl Drop for Writer {
    fn drop(&mut self) {
        if let Some((orders, thread)) = self.running.take() {
            drop(orders);
            // A replica may have held the last handle.
            if thread.thread().id() != thread::current().id() {
                drop(thread.join());
            }
        }
    }
}

impl Worker {
    fn work(mut self, mut queue: mpsc::Receiver<Order>) {
        let mut orders = Vec::new();
        while queue.blocking_recv_many(&mut orders, QUEUE_LENGTH) > 0 {
            let committed = self.commit(&orders).map_err(|error| error.to_string());
            for Order { job, runtime, done } in orders.drain(..) {
                let _entered = runtime.enter();
                drop(done.send(match job {
                    Job::Open(spec, replica) => self.open(&spec, replica),
                    Job::List(answer) => self.list().map(|tables| drop(answer.send(tables))),
                    Job::Write(table, changes) => {
                        let committed = committed.clone().map_err(StorageError::failed);
                        committed.map(|()| self.apply(&table, &changes))
                    }
                }));
            }
        }
    }

    fn commit(&mut self, orders: &[Order]) -> Result<(), StorageError> {
        if orders
            .iter()
            .all(|order| !matches!(order.job, Job::Write(..)))
        {
            return Ok(());
        }
        let unstamped = self.unstamped.clone();
        self.transact(|transaction| {
            for spec in &unstamped {
                (transaction.open_table(VERSIONS)?).insert(spec.name(), spec.version())?;
            }
            for order in orders {
                let Job::Write(name, changes) = &order.job else {
                    continue;
                };
                let mut table = open_table(&transaction, name)?;
                for change in changes {
                    match change.value() {
                        Some(value) => table.insert(change.key(), &value[..])?,
                        None => table.remove(change.key())?,
                    };
                }
            }
            Ok(transaction.commit()?)
        })?;
        self.unstamped.clear();
        Ok(())
    }

    fn apply(&self, table: &str, changes: &[Change]) {
        let of_table = self.replicas.iter().filter(|(name, _)| name == table);
        for replica in of_table.filter_map(|(_, replica)| replica.upgrade()) {
            replica.apply(changes);
        }
    }

    fn open(&mut self, spec: &TableSpec, replica: WeakReplica) -> Result<(), StorageError> {
        let (name, supported) = (spec.name(), spec.version());
        let (content, is_from_copy) = self.read(|transaction| {
            let mut versions = transaction.open_table(VERSIONS)?;
            let found = versions.get(name)?.map(|version| version.value());
            if let Some(found) = found.filter(|&found| found > supported) {
                let name = name.into();
                return Ok(Err(StorageError::NewerFormat {
                    name,
                    found,
                    supported,
                }));
            }
            let mut content = Vec::new();
            for entry in open_table(&transaction, name)?.iter()? {
                let (key, value) = entry?;
                content.push(Change::put(key.value(), value.value().to_vec()));
            }
            if found != Some(supported) {
                versions.insert(name, supported)?;
                drop(versions);
                transaction.commit()?;
            }
            Ok(Ok(content))
        })?;
        let content = content?;
        if is_from_copy {
            self.unstamped.push(spec.clone());
        }
        if let Some(replica) = replica.upgrade() {
            replica.apply(&content);
        }
        self.replicas
            .retain(|(_, replica)| replica.strong_count() > 0);
        self.replicas.push((name.into(), replica));
        Ok(())
    }

    fn list(&mut self) -> Result<Vec<TableSpec>, StorageError> {
        let listed = self.read(|transaction| {
            let mut tables = Vec::new();
            for entry in transaction.open_table(VERSIONS)?.iter()? {
                let (name, version) = entry?;
                tables.push(TableSpec::durable(name.value(), version.value()));
            }
            Ok(tables)
        });
        listed.map(|(tables, _)| tables)
    }

    /// Does `work` on the database or, failing that, on a copy. Tells whether it was the copy.
    fn read<T>(
        &mut self,
        work: impl Fn(WriteTransaction) -> Result<T, redb::Error>,
    ) -> Result<(T, bool), StorageError> {
        let failure = match self.transact(&work) {
            Ok(found) => return Ok((found, false)),
            Err(failure) => failure,
        };
        let copy = self.directory.copy_database();
        let found = copy.and_then(|copy| work(copy.begin_write()?));
        found.map(|found| (found, true)).map_err(|_| failure)
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(WriteTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StorageError> {
        let database = match self.database.take() {
            Some(database) => database,
            None => self
                .directory
                .open_database()
                .map_err(StorageError::failed)?,
        };
        let outcome = database.begin_write().map_err(Into::into).and_then(work);
        match &outcome {
            Ok(_) => self.database = Some(database),
            Err(error) => tracing::error!(%error, "cannot write to the data directory"),
        }
        outcome.map_err(StorageError::failed)
    }
}

fn open_table<'a>(
    transaction: &'a WriteTransaction,
    name: &str,
) -> Result<redb::Table<'a, &'static str, &'static [u8]>, redb::TableError> {
    transaction.open_table(TableDefinition::new(&format!("table/{name}")))
}
