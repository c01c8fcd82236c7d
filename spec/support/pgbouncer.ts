import fs from 'node:fs'
import { freePort, serverAccount } from './embedded-server'
import { start, temporaryFolder, writeFiles } from './project'
import { until } from './until'

/** Starts PgBouncer in transaction mode before an embedded server, and gives the URL that leads through it. */
export async function startPgBouncer(url: string, poolSize: number) {
  const [folder, port] = [temporaryFolder(), await freePort()]
  writeFiles(folder, {
    'users.txt': '"postgres" ""',
    'pgbouncer.ini': `[databases]\n* = host=127.0.0.1 port=${new URL(url).port}\n[pgbouncer]\nlisten_addr = 127.0.0.1
listen_port = ${port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users.txt\npool_mode = transaction
default_pool_size = ${poolSize}\nserver_round_robin = 1\nserver_login_retry = 1\n`,
  })
  fs.chmodSync(folder, 0o755)
  const env = { PATH: `${process.env.PATH}:/usr/sbin` }
  const { output } = start('pgbouncer', ['pgbouncer.ini'], { cwd: folder, env, ...serverAccount })
  await until(() => output().includes('process up'))
  return Object.assign(new URL(url), { port }).href
}
