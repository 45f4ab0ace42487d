//! Makes or upgrades the `pgflush` schema. A released migration is never edited.

use sqlx::Row;

use super::{Database, FailureKind, Result, args, sql};
use crate::config::Settings;
use crate::problem::Problem;

const MIGRATIONS: &[&str] =
    &[include_str!("../../migrations/0001_initial.sql"), include_str!("../../migrations/0002_changes.sql")];
pub const LATEST: usize = MIGRATIONS.len();

/// The oldest version that will do. Only served routes need the second, so no other set-up waits for its DBA.
pub fn needed(settings: &Settings) -> usize {
    if settings.serves() { 2 } else { 1 }
}

/// Those of the first version.
const TABLES: &str = "pgflush.offsets, pgflush.rejects, pgflush.watches, pgflush.settled";

/// The SQL that brings any version to the latest. Workers run this very script, so the lock lets
/// any number start at once, and a DBA's copy cannot differ.
pub fn script(grant_to: Option<&str>) -> String {
    let mut script = String::from(
        "SELECT pg_advisory_xact_lock(hashtext('pgflush.migrate'));

DO $migration$ BEGIN
-- IF NOT EXISTS would ask for the right to create, even where there is nothing to create.
IF to_regnamespace('pgflush') IS NULL THEN CREATE SCHEMA pgflush; END IF;
IF to_regclass('pgflush.migrations') IS NULL THEN
    CREATE TABLE pgflush.migrations (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now());
END IF;
END $migration$;
",
    );
    for (version, migration) in (1..).zip(MIGRATIONS) {
        script += &format!(
            "
DO $migration$ BEGIN
IF EXISTS (SELECT FROM pgflush.migrations WHERE version = {version}) THEN RETURN; END IF;

{migration}
INSERT INTO pgflush.migrations (version) VALUES ({version});
END $migration$;
"
        );
    }
    if let Some(role) = grant_to {
        script += &format!("\n{}\n", grants(&sql::identifier(role), LATEST).join("\n"));
    }
    script
}

fn grants(role: &str, version: usize) -> [String; 3] {
    let changes = if version > 1 { ", pgflush.changes" } else { "" };
    [
        format!("GRANT USAGE ON SCHEMA pgflush TO {role};"),
        format!("GRANT SELECT ON pgflush.migrations TO {role};"),
        format!("GRANT SELECT, INSERT, UPDATE, DELETE ON {TABLES}{changes} TO {role};"),
    ]
}

/// The schema's version; zero if there is none. It fails if this role cannot use the schema.
pub async fn version(database: &Database) -> Result<usize> {
    let access = database.fetch(
        "SELECT quote_ident(current_user), count(*) > 0, bool_and(has_schema_privilege(n.oid, 'USAGE')
             AND has_table_privilege(c.oid, 'SELECT') AND (relname = 'migrations' OR has_table_privilege(c.oid, 'INSERT')
             AND has_table_privilege(c.oid, 'UPDATE') AND has_table_privilege(c.oid, 'DELETE')))
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE nspname = 'pgflush' AND (relname = 'migrations' OR 'pgflush.' || relname = ANY (string_to_array($1, ', ')))",
        args![TABLES],
    );
    let access = &access.await?[0];
    let role: String = access.try_get(0)?;
    if !access.try_get::<bool, _>(1)? {
        return Ok(0);
    }
    if !access.try_get::<bool, _>(2)? {
        let problem = Problem::setup(format!("the role {role} lacks privileges on the pgflush schema"));
        return Err(problem.fix(grants(&role, 1).join(" ")).into());
    }
    let rows = database.fetch("SELECT coalesce(max(version), $1) FROM pgflush.migrations", args![0]).await?;
    Ok(rows[0].try_get::<i32, _>(0)? as usize)
}

/// Gives the version that it found. A newer schema is left alone: migrations only add, so
/// that an older worker keeps running through a rollout.
pub async fn run(database: &Database, grant_to: Option<&str>) -> Result<usize> {
    let found = version(database).await?;
    if found >= LATEST && grant_to.is_none() {
        return Ok(found);
    }
    match database.begin_with(&format!("SET LOCAL lock_timeout = 0; {}", script(grant_to))).await {
        Ok((transaction, _)) => transaction.commit().await.map(|()| found),
        Err(failure) if failure.sqlstate() == Some("42501") => Err(not_allowed().cause(failure.problem.what).into()),
        Err(failure) => Err(failure),
    }
}

/// Upgrades the schema if this role may, and is content with the `needed` version if it may not.
pub async fn ensure(database: &Database, needed: usize) -> Result<()> {
    match run(database, None).await {
        Err(failure) if failure.kind == FailureKind::Setup && version(database).await? >= needed => Ok(()),
        ran => ran.map(drop),
    }
}

fn not_allowed() -> Problem {
    Problem::setup("this role may not create or upgrade the pgflush schema")
        .fix("have a DBA run the SQL of `pgflush migrate --print --grant ROLE`")
}

/// Gives the server's version and the schema's, if a worker could start here. It writes nothing.
pub async fn check(database: &Database, needed: usize) -> Result<(String, usize)> {
    let version = version(database).await?;
    let rows = database.script(
        "SELECT split_part(current_setting('server_version'), ' ', 1), current_setting('transaction_read_only')::bool,
             coalesce(has_schema_privilege(to_regnamespace('pgflush'), 'CREATE'), has_database_privilege(current_database(), 'CREATE'))",
    );
    let row = &rows.await?[0];
    if row.try_get(1)? {
        return Err(Problem::setup(format!("Postgres at {} is read-only", database.address()))
            .fix("connect to the primary")
            .into());
    }
    if version < needed && !row.try_get::<bool, _>(2)? {
        return Err(not_allowed().into());
    }
    Ok((row.try_get(0)?, version))
}

/// For commands that read the schema and should not make it.
pub async fn require(database: &Database) -> Result<()> {
    if version(database).await? > 0 {
        return Ok(());
    }
    let problem = Problem::setup(format!("the database at {} has no pgflush schema", database.address()));
    Err(problem.fix("run `pgflush migrate`, or start a worker").into())
}
