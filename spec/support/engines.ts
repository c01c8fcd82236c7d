// Databases on real Citus and TimescaleDB servers.
import { Client } from 'pg'
import { afterTest, createDatabase, onServer } from './database'

export const SALES = `CREATE TABLE sale (id int NOT NULL, shop_id int NOT NULL, total int, note text, at timestamptz NOT NULL);
  CREATE INDEX by_shop ON sale (shop_id)`
export const FILL = `INSERT INTO sale SELECT n, n % 5, 10, 'note', '2024-01-01'::timestamptz + n * interval '1 day' FROM generate_series(1, 40) n`
export const SUMS = 'SELECT shop_id AS id, sum(total) AS spent FROM sale GROUP BY 1'
export const RETYPE = 'ALTER TABLE sale ALTER total TYPE bigint'

async function sendTo(url: URL, sql: string) {
  const client = new Client(url.href)
  await client.connect()
  return (await client.query(sql).finally(() => client.end())).rows
}

/** Without its two views there, the schema `public` can be dropped and made again. */
const INSTALL_CITUS = `CREATE EXTENSION citus; ALTER EXTENSION citus DROP VIEW citus_tables; ALTER EXTENSION citus DROP VIEW citus_schemas;
  DROP VIEW citus_tables, citus_schemas`

/** A new database on the coordinator and on each worker that the server's own database has. */
export async function citusDatabase(...statements: string[]) {
  const { rows: nodes } = await onServer(
    "SELECT nodename, nodeport, groupid FROM pg_dist_node WHERE noderole = 'primary'",
  )
  const removals: (() => unknown)[] = []
  // These go last, since the coordinator holds connections to them.
  afterTest(() => Promise.all(removals.map((remove) => remove())))
  const db = await createDatabase(INSTALL_CITUS)
  const workers: URL[] = []
  for (const { nodename, nodeport, groupid } of nodes) {
    const url = Object.assign(new URL(db.url), { hostname: nodename, port: nodeport })
    if (groupid !== 0) {
      await sendTo(new URL('postgres', url), `CREATE DATABASE ${db.name}`)
      removals.push(() => sendTo(new URL('postgres', url), `DROP DATABASE ${db.name} WITH (FORCE)`))
      await sendTo(url, INSTALL_CITUS)
      workers.push(url)
    }
    await db.rows(`SELECT ${groupid === 0 ? 'citus_set_coordinator_host' : 'citus_add_node'}($1, $2)`, [
      nodename,
      nodeport,
    ])
  }
  for (const sql of statements) await db.rows(sql)
  const createRole = async () => {
    const role = await db.createRole()
    for (const url of workers)
      removals.push(() => sendTo(new URL('postgres', url), `DROP ROLE IF EXISTS ${role}`).catch(() => {}))
    return role
  }
  return { ...db, createRole, onWorker: (sql: string) => sendTo(workers[0]!, sql) }
}

export async function timescaleDatabase(...statements: string[]) {
  // TimescaleDB's background workers connect to template1, which then cannot be copied.
  const db = await createDatabase(
    'CREATE SCHEMA timescale; CREATE EXTENSION timescaledb SCHEMA timescale',
    'template0',
  )
  await db.rows(
    `ALTER DATABASE ${db.name} SET search_path = public, timescale; SET search_path = public, timescale`,
  )
  for (const sql of statements) await db.rows(sql)
  return db
}
