// Runs the sample app with the real command lines, on a throwaway database.
import { execFileSync } from 'node:child_process'
import { cleanUp, createDatabase, useServer } from '../spec/support/database'
import { COMMANDS, ROOT } from '../spec/support/project'
import { startServer } from '../spec/support/server'

function run(url, command, ...args) {
  console.log(`\n$ ${command} ${args.join(' ')}`)
  const options = { cwd: ROOT, env: { ...process.env, DATABASE_URL: url }, encoding: 'utf8' } as const
  const output = execFileSync(process.execPath, [COMMANDS[command], ...args], options)
  // TypeORM's command line logs every query; the rest is what matters here.
  const entries = output.split(/\n(?=query: |pgviews-typeorm: |Migration )/)
  console.log(
    entries
      .filter((entry) => !entry.startsWith('query: '))
      .join('\n')
      .trimEnd(),
  )
}

async function demo() {
  const server = await startServer()
  try {
    useServer(server.url)
    const { url, rows } = await createDatabase()
    const typeorm = (command) => run(url, 'typeorm-ts-node-commonjs', command, '-d', 'ormconfig.ts')
    typeorm('migration:run')
    run(url, 'pgviews-typeorm', 'sync')
    console.log('\n# Now that the views exist, the last migration retypes a column under them, and back.')
    typeorm('migration:revert')
    typeorm('migration:run')
    run(url, 'ts-node', 'sample-app/tour.ts')
    run(url, 'pgviews-typeorm', 'sync')
    run(url, 'pgviews-typeorm', 'status')

    console.log(
      '\n# Someone edits a view by hand. A dry run shows how the database differs from the classes.',
    )
    await rows('CREATE OR REPLACE VIEW best_customer AS SELECT * FROM customer_spend WHERE spent >= 500')
    run(url, 'pgviews-typeorm', 'sync', '--dry-run')
  } finally {
    await cleanUp()
    await server.stop()
  }
}

demo().catch((error) => {
  console.error(error.stdout ?? error)
  process.exit(1)
})
