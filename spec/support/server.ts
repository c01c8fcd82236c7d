import { startEmbeddedServer } from './embedded-server'

async function startContainer(image) {
  const { GenericContainer, Wait } = await import('testcontainers')
  const container = await new GenericContainer(image)
    .withEnvironment({ POSTGRES_HOST_AUTH_METHOD: 'trust' })
    .withExposedPorts(5432)
    .withWaitStrategy(Wait.forLogMessage('ready to accept connections', 2))
    .start()
  return {
    url: `postgres://postgres@${container.getHost()}:${container.getMappedPort(5432)}/postgres`,
    stop: () => container.stop(),
  }
}

/** The server that the environment asks for: an existing one, a container, or an embedded one. */
export async function startServer() {
  const { PGVIEWS_TEST_URL: url, PGVIEWS_TEST_IMAGE: image } = process.env
  if (url) return { url, stop: async () => {} }
  return image ? startContainer(image) : startEmbeddedServer()
}
