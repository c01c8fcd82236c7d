import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import os from 'node:os'
import { Client } from 'pg'
import { afterTest, useServer } from './database'
import { startEmbeddedServer } from './embedded-server'

/** For many short-lived databases side by side. The tests of autovacuum start servers of their own. */
const SETTINGS = {
  max_connections: 300,
  full_page_writes: 'off',
  autovacuum: 'off',
}

/** A file system in memory, if there is one with room. Each test creates and drops hundreds of files. */
function fastStorage() {
  const { bavail, bsize } = fs.existsSync('/dev/shm') ? fs.statfsSync('/dev/shm') : { bavail: 0, bsize: 0 }
  return bavail * bsize > 2 ** 32 ? '/dev/shm' : os.tmpdir()
}

async function startSharedServer() {
  // Without this, glibc hands a backend's memory back after each large query, and faults it in for the next.
  const env = { MALLOC_TOP_PAD_: String(2 ** 24) }
  const server = await startEmbeddedServer({ settings: SETTINGS, env, storage: fastStorage() })
  // The first connection to a database writes its relation cache to a file, which each copy then has too.
  const client = new Client(new URL('template1', server.url).href)
  await client.connect()
  await client.end()
  return server
}

/** Docker publishes the port on all interfaces, so the server demands a password. The pull has no time limit. */
async function startContainer(image: string) {
  const password = randomBytes(24).toString('hex')
  const flags = Object.entries({ fsync: 'off', ...SETTINGS }).flatMap(([name, value]) => [
    '-c',
    `${name}=${value}`,
  ])
  const { GenericContainer, Wait } = await import('testcontainers')
  const container = await new GenericContainer(image)
    .withEnvironment({ POSTGRES_PASSWORD: password, POSTGRES_HOST_AUTH_METHOD: 'scram-sha-256' })
    .withCommand(['postgres', ...flags])
    .withExposedPorts(5432)
    .withWaitStrategy(Wait.forLogMessage('ready to accept connections', 2))
    .withStartupTimeout(300_000)
    .start()
  return {
    url: `postgres://postgres:${password}@${container.getHost()}:${container.getMappedPort(5432)}/postgres`,
    stop: () => container.stop(),
  }
}

/** The server that the environment asks for: an existing one, a container, or an embedded one. */
export async function startServer() {
  const { PGVIEWS_TEST_URL: url, PGVIEWS_TEST_IMAGE: image } = process.env
  if (url) return { url, stop: async () => {} }
  return image ? startContainer(image) : startSharedServer()
}

/** Gives the rest of the current test a server that no other test uses. */
export async function useOwnServer(settings = {}) {
  const server = await startEmbeddedServer({ settings, storage: fastStorage() })
  const before = useServer(server.url)
  afterTest(async () => useServer(before) && server.stop())
}
