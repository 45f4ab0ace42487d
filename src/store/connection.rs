//! Connections and transactions.
//!
//! Nothing is kept in a session, so PgBouncer's transaction mode works: no statement outlives its
//! transaction, and settings are `SET LOCAL`. Every call has a deadline of our own,
//! because a silent peer never fails a read. A connection is reused only after a clean end.

use std::str::FromStr;
use std::sync::{Arc, Mutex, Once};
use std::time::{Duration, Instant};

use sqlx::postgres::{PgArguments, PgConnectOptions, PgConnection, PgRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Failure, FailureKind, Result};
use crate::config::Postgres;
use crate::problem::{Problem, printable};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
/// Lets the server's own timeout, which names the cause, come first.
const DEADLINE_MARGIN: Duration = Duration::from_secs(1);
/// Load balancers forget quiet connections, and the next write would wait out its deadline.
const MAX_IDLE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Database(Arc<Pool>);

struct Pool {
    options: PgConnectOptions,
    timeout: Duration,
    permits: Arc<Semaphore>,
    idle: Mutex<Vec<(PgConnection, Instant)>>,
}

/// A connection that is inside a transaction. Dropping it closes the connection, which rolls back.
pub(super) struct Transaction {
    connection: PgConnection,
    pool: Arc<Pool>,
    /// Set where the same statements will run many times: each is then parsed and planned once.
    pub repeats: bool,
    _permit: OwnedSemaphorePermit,
}

impl Database {
    /// Opens up to `connections`, each when it is first needed.
    pub fn new(settings: &Postgres, connections: usize) -> Result<Self, Problem> {
        let url = &settings.url.0;
        // The parser's message is left out: it may quote the password.
        let options = PgConnectOptions::from_str(url).ok();
        let options = options.filter(|_| url.starts_with("postgres://") || url.starts_with("postgresql://")).ok_or_else(|| {
            Problem::setup("the database URL is not valid")
                .fix("write postgres://user:password@host:5432/name?sslmode=verify-full, and percent-encode the password")
        })?;
        warn_of_ignored_parameters(url);
        let name = options.get_application_name().unwrap_or("pgflush").to_owned();
        let options = options.application_name(&name).statement_cache_capacity(16).extra_float_digits(None);
        let (options, permits) = (options.disable_statement_logging(), Arc::new(Semaphore::new(connections)));
        Ok(Self(Arc::new(Pool { options, timeout: settings.timeout, permits, idle: Mutex::default() })))
    }

    /// Starts a transaction and runs `script` in it, in one round trip.
    pub(super) async fn begin_with(&self, script: &str) -> Result<(Transaction, Vec<PgRow>)> {
        let permit = self.0.permits.clone().acquire_owned().await.expect("the semaphore is never closed");
        let idle = self.0.idle().pop().filter(|(_, since)| since.elapsed() < MAX_IDLE);
        let connection = match idle {
            Some((connection, _)) => connection,
            None => self.0.connect().await?,
        };
        let mut transaction = Transaction { connection, pool: self.0.clone(), repeats: false, _permit: permit };
        let (timeout, lock_timeout) = (self.0.timeout.as_millis(), LOCK_TIMEOUT.min(self.0.timeout / 2).as_millis());
        // The idle timeout takes a frozen worker's locks away. JIT would cost more than our statements do.
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL jit = off; SET LOCAL work_mem = '32MB';
             SET LOCAL statement_timeout = {timeout}; SET LOCAL lock_timeout = {lock_timeout};
             SET LOCAL idle_in_transaction_session_timeout = {timeout}; {script}"
        );
        let rows = transaction.script(&begin).await?;
        Ok((transaction, rows))
    }

    pub(super) async fn begin(&self) -> Result<Transaction> {
        Ok(self.begin_with("").await?.0)
    }

    /// A whole transaction in one round trip.
    pub(super) async fn script(&self, script: &str) -> Result<Vec<PgRow>> {
        let (transaction, rows) = self.begin_with(&format!("{script}; COMMIT")).await?;
        transaction.release();
        Ok(rows)
    }

    /// One statement in a transaction of its own.
    pub(super) async fn fetch(&self, sql: &str, arguments: PgArguments) -> Result<Vec<PgRow>> {
        let mut transaction = self.begin().await?;
        let rows = transaction.fetch(sql, arguments).await?;
        transaction.commit().await?;
        Ok(rows)
    }

    pub async fn ping(&self) -> Result<()> {
        self.script("SELECT").await.map(drop)
    }

    /// Where it is, without the password.
    pub fn address(&self) -> String {
        self.0.address()
    }
}

/// sqlx passes over what it does not know, and a misspelt `sslmode` must not go unnoticed.
fn warn_of_ignored_parameters(url: &str) {
    const KNOWN: &str =
        "sslmode sslrootcert sslcert sslkey host hostaddr port dbname user password application_name options";
    const SPELLINGS: &str = "ssl-mode ssl-root-cert ssl-ca ssl-cert ssl-key statement-cache-capacity";
    static ONCE: Once = Once::new();
    let parameters = url.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
    let names = parameters.filter_map(|parameter| parameter.split_once('=')?.0.split('[').next());
    let is_known = |name: &str| KNOWN.split(' ').chain(SPELLINGS.split(' ')).any(|known| known == name);
    ONCE.call_once(|| {
        for name in names.filter(|name| !is_known(name)) {
            let fix = format!("use only: {}", KNOWN.replace(' ', ", "));
            tracing::warn!(fix, "the database URL's parameter {} is ignored", printable(name));
        }
    });
}

impl Pool {
    fn idle(&self) -> std::sync::MutexGuard<'_, Vec<(PgConnection, Instant)>> {
        self.idle.lock().expect("a panic ends the process")
    }

    fn address(&self) -> String {
        let options = &self.options;
        let host = options.get_socket().map_or(options.get_host().to_owned(), |path| path.display().to_string());
        format!("{host}:{}", options.get_port())
    }

    async fn connect(&self) -> Result<PgConnection> {
        let cause = match tokio::time::timeout(CONNECT_TIMEOUT, self.options.connect()).await {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(error @ sqlx::Error::Database(_))) => return Err(error.into()),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer in {} seconds", CONNECT_TIMEOUT.as_secs()),
        };
        let problem = Problem::runtime(format!("cannot reach Postgres at {}", self.address())).cause(cause);
        Err(problem.fix("check that it is up, and the host, port and TLS settings in the database URL").into())
    }

    async fn within_deadline<T>(&self, call: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
        let result = match tokio::time::timeout(self.timeout + DEADLINE_MARGIN, call).await {
            Ok(result) => result.map_err(Failure::from),
            Err(_) => {
                Err(Failure::timeout(format!("Postgres at {} did not answer within postgres.timeout", self.address())))
            }
        };
        // The others may lead to the same dead or demoted server.
        if result.as_ref().is_err_and(|failure| matches!(failure.kind, FailureKind::Outage | FailureKind::Timeout)) {
            self.idle().clear();
        }
        result
    }
}

impl Transaction {
    /// Several statements in one round trip. Values in it must come from `sql::literal`.
    pub async fn script(&mut self, sql: &str) -> Result<Vec<PgRow>> {
        self.pool.within_deadline(sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut self.connection)).await
    }

    pub async fn fetch(&mut self, sql: &str, arguments: PgArguments) -> Result<Vec<PgRow>> {
        let query = sqlx::query_with(AssertSqlSafe(sql), arguments).persistent(self.repeats);
        self.pool.within_deadline(query.fetch_all(&mut self.connection)).await
    }

    /// Gives the number of rows affected.
    pub async fn execute(&mut self, sql: &str, arguments: PgArguments) -> Result<u64> {
        let query = sqlx::query_with(AssertSqlSafe(sql), arguments).persistent(self.repeats);
        Ok(self.pool.within_deadline(query.execute(&mut self.connection)).await?.rows_affected())
    }

    pub async fn commit(self) -> Result<()> {
        self.end_with("COMMIT").await
    }

    pub async fn rollback(self) -> Result<()> {
        self.end_with("ROLLBACK").await
    }

    /// Runs a script whose last statement ends the transaction.
    pub async fn end_with(mut self, script: &str) -> Result<()> {
        if self.connection.cached_statements_size() > 0 {
            self.pool.within_deadline(self.connection.clear_cached_statements()).await?;
        }
        self.script(script).await?;
        self.release();
        Ok(())
    }

    fn release(mut self) {
        self.connection.shrink_buffers();
        self.pool.idle().push((self.connection, Instant::now()));
    }
}
