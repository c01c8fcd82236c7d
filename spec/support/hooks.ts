import { cleanUp, useServer } from './database'
import { startServer } from './server'

let server

/** Runs once, in the main process. The workers that it starts afterwards inherit its environment. */
export async function mochaGlobalSetup() {
  server = await startServer()
  process.env.PGVIEWS_SHARED_SERVER = server.url
}

export const mochaGlobalTeardown = () => server?.stop()

export const mochaHooks = {
  beforeAll: () => void useServer(process.env.PGVIEWS_SHARED_SERVER),
  afterEach: cleanUp,
}
