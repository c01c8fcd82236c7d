// Deploys with the real command lines, each in a new process, by this release and by an earlier one.
import fs from 'node:fs'
import path from 'node:path'
import { cleanUp, createDatabase } from '../spec/support/database'
import { buildRelease, projectOn } from '../spec/support/earlier-releases'
import { COMMANDS, configFile, ROOT, start } from '../spec/support/project'
import { compare, report, reportRatio, time, underTraffic } from './measure'
import { ORDERS, RETYPE, SPEND } from './migrations'

/** The last commit whose migrations did not plan their closing sync. */
const BASELINE = '209eb39'

const COUNT_QUERIES = `
  const { Client } = require('pg')
  require('./ormconfig').initialize().then(async (dataSource) => {
    let count = 0
    const { query } = Client.prototype
    Client.prototype.query = function (...args) { count++; return query.apply(this, args) }
    await require('pgviews-typeorm').pgViews(dataSource).sync()
    console.log(count)
    await dataSource.destroy()
  })`

/** A synced database with the view `spend`, `others` views on another table, and a pending retype under `spend`. */
async function application(root: string, others = 0, more = {}) {
  const db = await createDatabase(ORDERS)
  const views = {
    spend: { sql: SPEND, materialized: true, concurrentIndex: 'id' },
    ...Object.fromEntries(
      Array.from({ length: others }, (_, n) => [
        `v${n}`,
        { sql: `SELECT id, note FROM seed WHERE id > ${n}` },
      ]),
    ),
    ...more,
  }
  const migration = `class Retype1700000000000 { up(runner) { return runner.query('${RETYPE}') } }`
  const cwd = projectOn(root, {
    'ormconfig.js': configFile(db.url, views, `subscribers: [PgViewsSubscriber], migrations: [${migration}]`),
    'count.js': COUNT_QUERIES,
  })
  const node = async (...args: string[]) => {
    const { code, stdout, output } = await start(process.execPath, args, { cwd }).done
    if (code !== 0) throw new Error(output)
    return stdout
  }
  const cli = (command: string) => node(path.join(root, 'dist/cli/main.js'), command)
  await cli('sync')
  return { db, node, cli, migrate: () => node(COMMANDS.typeorm, 'migration:run', '-d', 'ormconfig.js') }
}

const tablesWait = (root: string, others: number, more: object) => async () => {
  const { db, migrate } = await application(root, others, more)
  const reader = await db.connect()
  const { longest } = await underTraffic([() => reader.query('SELECT * FROM orders WHERE id = 1')], migrate)
  await cleanUp()
  return longest
}

async function queriesOfUnchangedSync(root: string) {
  const { node, migrate } = await application(root, 10)
  await migrate()
  const count = Number(await node('count.js'))
  await cleanUp()
  return count
}

async function rehearsalAndDeploy() {
  const { db, cli, migrate } = await application(ROOT)
  await db.rows('UPDATE pace SET seconds = 4')
  const rehearsal = await time(() => cli('rehearse'))
  const deploy = await time(() => migrate().then(() => cli('sync')))
  await cleanUp()
  return { rehearsal, deploy }
}

export async function deploys() {
  const baseline = buildRelease(BASELINE)
  try {
    for (const [what, others, more] of [
      ['under one view', 0, {}],
      ['with a second view on its other column', 0, { ids: { sql: 'SELECT id FROM orders' } }],
      ['with 1,000 other views declared', 1000, {}],
    ] as const) {
      const { now, before } = await compare(others > 0 ? 7 : 21, {
        now: tablesWait(ROOT, others, more),
        before: tablesWait(baseline, others, more),
      })
      reportRatio(`A table's wait in a retype ${what}: now / at ${BASELINE}`, now, before, { atMost: 1 })
    }
    const [now, before] = [await queriesOfUnchangedSync(ROOT), await queriesOfUnchangedSync(baseline)]
    report(`Queries of an unchanged sync: now / at ${BASELINE}`, `${now} / ${before}`, now / before, {
      atMost: 1,
    })
  } finally {
    fs.rmSync(baseline, { recursive: true })
  }
  const { both } = await compare(3, { both: rehearsalAndDeploy })
  reportRatio('A retype under a view of 4 s: rehearsal / deploy', both.rehearsal, both.deploy, {
    atMost: 0.25,
  })
}
