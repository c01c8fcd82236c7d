import { randomBytes } from 'node:crypto'
import { Client, Pool } from 'pg'
import { DataSource, type DataSourceOptions } from 'typeorm'

export type Database = Awaited<ReturnType<typeof createDatabase>>
type SourceOptions = Partial<Extract<DataSourceOptions, { type: 'postgres' }>>

let serverUrl: string
const cleanups: (() => unknown)[] = []

/** Gives the server that was in use before. */
export function useServer(url: string) {
  const before = serverUrl
  serverUrl = url
  return before
}

/** Runs `cleanup` when the current test ends, the latest first. */
export function afterTest(cleanup: () => unknown) {
  cleanups.push(cleanup)
}

export async function cleanUp() {
  while (cleanups.length > 0) await cleanups.pop()!()
}

const pools = new Map<string, Pool>()

/** The connection is kept for the next test, but does not keep the process alive. */
export function onServer(sql: string) {
  const pool =
    pools.get(serverUrl) ??
    new Pool({ connectionString: serverUrl, allowExitOnIdle: true }).on('error', () => {})
  pools.set(serverUrl, pool)
  return pool.query(sql)
}

/** Copying the files is the quicker way where checkpoints are cheap. Before PostgreSQL 15 it is the only one. */
export async function copyDatabase(template: string, name: string) {
  const { rows } = await onServer(
    "SELECT current_setting('server_version_num')::int >= 150000 AND current_setting('fsync') = 'off' AS by_files",
  )
  await onServer(
    `CREATE DATABASE ${name} TEMPLATE ${template} ${rows[0].by_files ? 'STRATEGY FILE_COPY' : ''}`,
  )
}

export const uniqueName = (prefix: string) => `pgviews_${prefix}_${randomBytes(5).toString('hex')}`

/** A new database for the current test, with a superuser's connection to it. */
export async function createDatabase(setupSql = '', template = 'template1') {
  const name = uniqueName('test')
  const roles: string[] = []
  await copyDatabase(template, name)
  afterTest(async () => {
    await onServer(`DROP DATABASE ${name} WITH (FORCE)`)
    for (const role of roles) await onServer(`DROP ROLE ${role}`)
  })

  const urlFor = (role?: string) => {
    const url = new URL(name, serverUrl)
    if (role) Object.assign(url, { username: role, password: role })
    return url.href
  }
  const connect = async (role?: string) => {
    const client = new Client(urlFor(role)).on('error', () => {})
    await client.connect()
    afterTest(() => client.end())
    return client
  }
  const admin = await connect()
  await admin.query(setupSql)

  const rows = async (sql: string, parameters?: unknown[]) =>
    [await admin.query(sql, parameters)].flat().at(-1)!.rows
  const column = async (sql: string, parameters?: unknown[]) =>
    (await rows(sql, parameters)).map((row) => Object.values(row)[0])
  /** A data source that is not initialized yet. */
  const dataSource = (options: SourceOptions = {}) => {
    const source = new DataSource({ type: 'postgres', url: urlFor(), ...options })
    afterTest(() => source.isInitialized && source.destroy())
    return source
  }
  return {
    name,
    url: urlFor(),
    urlFor,
    connect,
    rows,
    column,
    value: async (sql: string, parameters?: unknown[]) => (await column(sql, parameters))[0],
    dataSource,
    open: (options: SourceOptions = {}) => dataSource(options).initialize(),
    async createRole(prefix = 'role') {
      const role = uniqueName(prefix)
      await admin.query(`CREATE ROLE ${role} LOGIN PASSWORD '${role}'`)
      roles.push(role)
      return role
    },
  }
}
