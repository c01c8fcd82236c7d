// npm run bench [-- part…], where a part is sync, generate, limit, refresh, memory, freshness, incremental,
// changes, windows, joins, growth, migrations, histories, inputs, deploys, bits, flags, startup, citus or soak.
// It exits with 1 if a measure misses its goal.
import os from 'node:os'
import 'reflect-metadata'
import { cleanUp, createDatabase, useServer } from '../spec/support/database'
import { startEmbeddedServer } from '../spec/support/embedded-server'
import { bits } from './bits'
import { citus } from './citus'
import { deploys } from './deploys'
import { flags } from './flags'
import { freshness } from './freshness'
import { histories, inputs } from './histories'
import { changes, growth, incremental, joins, windows } from './incremental'
import { misses } from './measure'
import { migrations } from './migrations'
import { memory, refresh } from './refresh'
import { soak } from './soak'
import { startup } from './startup'
import { generate, limit, sync } from './sync'

const PARTS: Record<string, () => Promise<void>> = {
  sync,
  generate,
  limit,
  refresh,
  memory,
  freshness,
  incremental,
  changes,
  windows,
  joins,
  growth,
  migrations,
  histories,
  inputs,
  deploys,
  bits,
  flags,
  startup,
  citus,
  soak,
}

async function main(names: string[]) {
  const unknown = names.find((name) => !PARTS[name])
  if (unknown)
    throw new Error(`There is no part "${unknown}". The parts are ${Object.keys(PARTS).join(', ')}.`)
  const server = await startEmbeddedServer({ settings: { fsync: 'on' } })
  useServer(server.url)
  const version = await (await createDatabase()).value('SHOW server_version')
  console.log(
    `PostgreSQL ${version}, Node.js ${process.version}, ${os.availableParallelism()} cores of ${os.cpus()[0]?.model}`,
  )
  for (const name of names.length > 0 ? names : Object.keys(PARTS)) {
    console.log(`\n## ${name}\n\n| Measure | Figures | Result | Goal |\n| --- | --- | --- | --- |`)
    await PARTS[name]!()
    await cleanUp()
  }
  await server.stop()
  if (misses.length > 0) {
    console.error(`\nThese missed their goals:\n${misses.map((what) => `- ${what}`).join('\n')}`)
    process.exitCode = 1
  }
}

main(process.argv.slice(2)).catch((error) => {
  console.error(error)
  process.exit(1)
})
