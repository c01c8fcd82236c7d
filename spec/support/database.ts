import { randomBytes } from 'node:crypto'
import { Client } from 'pg'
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

async function onServer(sql) {
  const client = new Client(serverUrl)
  await client.connect()
  await client.query(sql).finally(() => client.end())
}

const uniqueName = (prefix) => `pgviews_${prefix}_${randomBytes(5).toString('hex')}`

/** A new database for the current test, with a superuser's connection to it. */
export async function createDatabase(setupSql = '') {
  const name = uniqueName('test')
  const roles = []
  await onServer(`CREATE DATABASE ${name}`)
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
