import { cleanUp, useServer } from './database'
import { startServer } from './server'

let server

export const mochaHooks = {
  async beforeAll() {
    server = await startServer()
    useServer(server.url)
  },
  afterEach: cleanUp,
  afterAll: () => server?.stop(),
}
