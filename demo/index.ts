// Deploys the sample app twice with the real command lines, from a copy, on a throwaway database.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import path from 'node:path'
import { afterTest, cleanUp, createDatabase, type Database, useServer } from '../spec/support/database'
import { type Command, COMMANDS, createProject, ROOT } from '../spec/support/project'
import { startServer } from '../spec/support/server'
import { until } from '../spec/support/until'

/** The demo edits an entity and generates a migration, which must not end up in the checkout. */
function copyApp(): string {
  const { folder } = createProject({}, ['ts-node', 'typescript'])
  for (const name of ['sample-app', 'ormconfig.ts', 'tsconfig.json'])
    fs.cpSync(path.join(ROOT, name), path.join(folder, name), { recursive: true })
  return folder
}

/** TypeORM's command line logs every query; the rest is what matters here. */
function withoutQueries(output: string): string {
  return output
    .split(/\n(?=query: |pgviews-typeorm: |Migration )/)
    .filter((entry) => !entry.startsWith('query: '))
    .join('\n')
    .trimEnd()
}

async function show({ url, rows }: Database): Promise<void> {
  const cwd = copyApp()
  const say = (text: string) => console.log(`\n# ${text}`)
  const env = { ...process.env, DATABASE_URL: url }
  /** Throws if the command fails. */
  const run = (command: Command, ...args: string[]) => {
    console.log(`\n$ ${command} ${args.join(' ')}`)
    console.log(
      withoutQueries(
        execFileSync(process.execPath, [COMMANDS[command], ...args], { cwd, env, encoding: 'utf8' }),
      ),
    )
  }
  const typeorm = (...args: string[]) => run('typeorm-ts-node-commonjs', ...args, '-d', 'ormconfig.ts')
  const deploy = () => {
    typeorm('migration:run')
    run('pgviews-typeorm', 'sync')
  }

  say('A deploy is `typeorm migration:run && pgviews-typeorm sync`. The first makes tables, rows and views.')
  deploy()

  say('Order.total gets more digits, and TypeORM generates the migration. Views stand on that column.')
  const order = path.join(cwd, 'sample-app/entities/order.ts')
  fs.writeFileSync(order, fs.readFileSync(order, 'utf8').replace('precision: 12', 'precision: 14'))
  typeorm('migration:generate', 'sample-app/migrations/larger-totals')

  say('A rehearsal tells what the deploy will do to the views, and changes nothing. Then the deploy does it.')
  run('pgviews-typeorm', 'graph', 'orders.total')
  run('pgviews-typeorm', 'rehearse')
  deploy()
  console.table(await rows('SELECT * FROM customer_spend ORDER BY id'))

  say('The application reads and refreshes its views.')
  run('ts-node', 'sample-app/tour.ts')
  run('pgviews-typeorm', 'status')

  say("CustomerSpend has maxLag: '5s'. A worker catches it up with an order that was written in plain SQL.")
  const spent = async () => (await rows('SELECT spent FROM customer_spend WHERE id = 1'))[0].spent
  const before = await spent()
  await rows('INSERT INTO orders (customer_id, total) VALUES (1, 1000)')
  console.log('\n$ pgviews-typeorm worker &')
  const worker = spawn(process.execPath, [COMMANDS['pgviews-typeorm'], 'worker'], {
    cwd,
    env,
    stdio: 'inherit',
  })
  afterTest(() => worker.kill())
  await until(async () => (await spent()) !== before)
  console.log(`The first customer had spent ${before}, and now has spent ${await spent()}.`)
  run('pgviews-typeorm', 'health')
  worker.kill('SIGTERM')
  await once(worker, 'exit')

  say('Someone edits a view by hand. A dry run shows how the database differs from the classes.')
  await rows('CREATE OR REPLACE VIEW best_customer AS SELECT * FROM customer_spend WHERE spent >= 500')
  run('pgviews-typeorm', 'sync', '--dry-run')
}

async function demo(): Promise<void> {
  const server = await startServer()
  try {
    useServer(server.url)
    await show(await createDatabase())
  } finally {
    await cleanUp()
    await server.stop()
  }
}

demo().catch((error) => {
  console.error(error.stdout ?? error)
  process.exit(1)
})
