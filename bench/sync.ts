import { execFileSync } from 'node:child_process'
import { cleanUp, createDatabase, type Database } from '../spec/support/database'
import { adoptingProject } from '../spec/support/generating'
import { configFile } from '../spec/support/project'
import { compare, report, reportRatio, time } from './measure'

const TABLE = 'CREATE TABLE item (id int PRIMARY KEY, name text, price int)'

type Contestant = 'pgviews' | 'typeorm' | 'floor'

/** What `sync-run.cjs` prints. After an error, it has only that. */
interface Run {
  readonly times: number[]
  readonly megabytes: number
  readonly error?: string
}

function run(db: Database, count: number, contestant: Contestant, repeats = 1): Run {
  const output = execFileSync(
    process.execPath,
    [`${__dirname}/sync-run.cjs`, db.url, String(count), contestant, String(repeats)],
    {
      encoding: 'utf8',
    },
  )
  return JSON.parse(output)
}

const twice = (count: number, contestant: Contestant) => async () => {
  const db = await createDatabase(TABLE)
  const first = run(db, count, contestant, contestant === 'floor' ? 1 : 2)
  const again = contestant === 'floor' ? first : run(db, count, contestant)
  await cleanUp()
  if (first.error ?? again.error) throw new Error(first.error ?? again.error)
  return {
    first: first.times[0]!,
    warm: first.times.at(-1)!,
    again: again.times[0]!,
    megabytes: Math.max(first.megabytes, again.megabytes),
  }
}

/** The most views, to the nearest 500, that one sync can create under the server's default limits. */
async function ceiling() {
  let [fits, fails] = [1000, 33_000]
  while (fails - fits > 500) {
    const count = (fits + fails) / 2
    const { error } = run(await createDatabase(TABLE), count, 'pgviews')
    await cleanUp()
    if (error && error !== 'TOO_MANY_LOCKS') throw new Error(error)
    ;[fits, fails] = error ? [fits, count] : [count, fails]
  }
  return fits
}

export async function sync() {
  const results = []
  for (const count of [100, 1000]) {
    const { pgviews, typeorm, floor } = await compare(5, {
      pgviews: twice(count, 'pgviews'),
      typeorm: twice(count, 'typeorm'),
      floor: twice(count, 'floor'),
    })
    results.push(pgviews)
    const goal = count === 1000 ? { atLeast: 3 } : {}
    reportRatio(`${count} views, first run: \`synchronize()\` / sync`, typeorm.first, pgviews.first, goal)
    reportRatio(
      `${count} views, nothing changed, same process: \`synchronize()\` / sync`,
      typeorm.warm,
      pgviews.warm,
      goal,
    )
    reportRatio(
      `${count} views, nothing changed, new process: \`synchronize()\` / sync`,
      typeorm.again,
      pgviews.again,
      { atLeast: count === 1000 ? 8 : 1 },
    )
    reportRatio(
      `${count} views, first run: sync / all \`CREATE VIEW\`s in one round trip`,
      pgviews.first,
      floor.first,
    )
  }
  const [small, large] = [results[0]!, results[1]!]
  reportRatio('First sync: 1000 views / 100', large.first, small.first, { atMost: 10 })
  reportRatio('Nothing changed: 1000 views / 100', large.again, small.again, { atMost: 10 })
  report('Peak memory of the process, 1000 views', '', large.megabytes, { atMost: 300 }, ' MB')
}

/** Both commands as a user runs them, from the start of the process to its end. */
export async function generate() {
  const db = await createDatabase(TABLE)
  run(db, 1000, 'floor')
  const project = adoptingProject(db)
  await project.json('generate')
  await project.compile()
  project.write({ 'empty.cjs': configFile(db.url, {}) })
  let round = 0
  const { generate, check } = await compare(5, {
    generate: () => time(() => project.json('generate', '-d', 'empty.cjs', '--out', `round${round++}`)),
    check: () => time(() => project.json('check')),
  })
  reportRatio('1000 views: `generate` / `check`', generate, check, { atMost: 2 })
}

export async function limit() {
  report('Most views in one first sync', 'default `max_locks_per_transaction`', await ceiling(), {}, ' views')
}
