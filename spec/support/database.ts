import { randomBytes } from 'node:crypto'
import { Client, Pool } from 'pg'
import { DataSource } from 'typeorm'

let serverUrl
const cleanups = []

/** Gives the server that was in use before. */
export function useServer(url) {
  const before = serverUrl
  serverUrl = url
  return before
}

/** Runs `cleanup` when the current test ends, the latest first. */
export function afterTest(cleanup) {
  cleanups.push(cleanup)
}

export async function cleanUp() {
  while (cleanups.length > 0) await cleanups.pop()()
}

const pools = new Map()

/** The connection is kept for the next test, but does not keep the process alive. */
function onServer(sql) {
  if (!pools.has(serverUrl)) {
    const pool = new Pool({ connectionString: serverUrl, allowExitOnIdle: true })
    pools.set(
      serverUrl,
      pool.on('error', () => {}),
    )
  }
  return pools.get(serverUrl).query(sql)
}

/** Copying files is the quicker way to create a database. Before PostgreSQL 15 it is the only one, and has no name. */
async function copyStrategy() {
  const { rows } = await onServer('SHOW server_version_num')
  return rows[0].server_version_num >= 150000 ? 'STRATEGY FILE_COPY' : ''
}

const uniqueName = (prefix) => `pgviews_${prefix}_${randomBytes(5).toString('hex')}`

/** A new database for the current test, with a superuser's connection to it. */
export async function createDatabase(setupSql = '', template = 'template1') {
  const name = uniqueName('test')
  const roles = []
  await onServer(`CREATE DATABASE ${name} TEMPLATE ${template} ${await copyStrategy()}`)
  afterTest(async () => {
    await onServer(`DROP DATABASE ${name} WITH (FORCE)`)
    for (const role of roles) await onServer(`DROP ROLE ${role}`)
  })

  const urlFor = (role?) => {
    const url = new URL(name, serverUrl)
    if (role) Object.assign(url, { username: role, password: role })
    return url.href
  }
  const connect = async (role?) => {
    const client = new Client(urlFor(role)).on('error', () => {})
    await client.connect()
    afterTest(() => client.end())
    return client
  }
  const admin = await connect()
  await admin.query(setupSql)

  const rows = async (sql, parameters?) => [await admin.query(sql, parameters)].flat().at(-1).rows
  const column = async (sql, parameters?) => (await rows(sql, parameters)).map((row) => Object.values(row)[0])
  /** A data source that is not initialized yet. */
  const dataSource = (options = {}) => {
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
    value: async (sql, parameters?) => (await column(sql, parameters))[0],
    dataSource,
    open: (options = {}) => dataSource(options).initialize(),
    async createRole(prefix = 'role') {
      const role = uniqueName(prefix)
      await admin.query(`CREATE ROLE ${role} LOGIN PASSWORD '${role}'`)
      roles.push(role)
      return role
    },
  }
}

/**
 * For a suite whose tests all begin with the same views. `setUp` runs once and gives a database, and the function that
 * is returned gives a test its own copy of that.
 */
export function copiesOf(setUp) {
  const template = uniqueName('template')
  before(async () => {
    const { name } = await setUp()
    await onServer(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '${name}'`)
    await onServer(`CREATE DATABASE ${template} TEMPLATE ${name} ${await copyStrategy()}`)
    await cleanUp()
  })
  after(() => onServer(`DROP DATABASE IF EXISTS ${template}`))
  return () => createDatabase('', template)
}
