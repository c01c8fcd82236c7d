import { once } from 'node:events'
import net from 'node:net'
import { afterTest } from './database'

/**
 * A way to the server that asks `fate` about each message of a client, given all so far. It may `pass`; `stall`, after
 * which that client is not heard again; or `cut` all connections for good, as the death of a process does.
 */
export async function openLink(url, fate) {
  const target = new URL(url)
  const [sockets, messages] = [[], []]
  const cut = () => {
    link.close()
    for (const socket of sockets) socket.destroy()
  }
  const link = net.createServer((client) => {
    const server = net.connect({ port: Number(target.port), host: target.hostname, noDelay: true })
    for (const socket of [client.setNoDelay(), server]) sockets.push(socket.on('error', () => {}))
    // A pipe passes on an end, but not the reset of a server that left with a message unread.
    server.on('close', () => client.end()).pipe(client)
    client.on('data', async (message) => {
      client.pause()
      messages.push(String(message))
      const verdict = await Promise.resolve(fate(messages)).catch(() => 'cut')
      if (verdict === 'cut') cut()
      if (verdict !== 'pass') return
      server.write(message)
      client.resume()
    })
  })
  await once(link.listen(0, '127.0.0.1'), 'listening')
  afterTest(cut)
  return { url: Object.assign(new URL(url), { host: `127.0.0.1:${link.address().port}` }).href, messages }
}
