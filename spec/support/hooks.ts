import { cleanUp, useServer } from './database'
import { startServer } from './server'

let server

/** Runs once, in the main process, and outside the timeout of hooks. The workers inherit its environment. */
export async function mochaGlobalSetup() {
  server = await startServer()
  process.env.PGVIEWS_SHARED_SERVER = server.url
}

export const mochaGlobalTeardown = () => server?.stop()

export const mochaHooks = {
  beforeAll: () => void useServer(process.env.PGVIEWS_SHARED_SERVER),
  afterEach: cleanUp,
}
