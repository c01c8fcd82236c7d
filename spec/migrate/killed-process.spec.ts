import { expect } from 'chai'
import { belongings, columnsOf, debris } from '../support/catalog'
import { createDatabase } from '../support/database'
import { openLink } from '../support/link'
import { replaceEnum, RETYPE, SIZES, steps } from '../support/migrating'
import { configFile, createProject } from '../support/project'
import { createGate, deploy, itemDatabase, ITEMS, matview, migrator, until, view } from '../support/views'

/** Every how many messages the connection is cut. It is also cut just before and after each commit. */
const STRIDE = Number(process.env.PGVIEWS_KILL_STRIDE ?? 600)
/** The quick batch takes only some of those points. */
const SAMPLE = process.env.PGVIEWS_KILL_STRIDE ? 1 : 3

describe('a process that is killed during a migration', () => {
  const VIEWS = ['priced', 'stored', 'top', 'summary', 'analysis']
  const entities = [
    view('priced', 'SELECT id, price, size FROM item'),
    matview('stored', 'TABLE priced', { concurrentIndex: 'id' }),
    view('top', 'TABLE stored'),
    matview('summary', 'SELECT id, price, size FROM top'),
  ]

  for (const transaction of ['all', 'each']) {
    it(`leaves every view readable at each step, and the next sync finishes the job, in mode ${transaction}`, async function () {
      this.timeout(60_000 + 3_000_000 / STRIDE)
      const db = await createDatabase()
      const migrations = [
        steps(RETYPE, "INSERT INTO item VALUES (4, 'rivet', 40, 'small')"),
        steps(...replaceEnum()),
      ]
      const all = () => Promise.all(VIEWS.map((name) => belongings(db, name)))

      const killAt = async (last) => {
        await db.rows(`DROP SCHEMA public CASCADE; CREATE SCHEMA public; ${ITEMS} ${SIZES}`)
        await deploy(db, entities)
        await db.rows(`CREATE VIEW analysis AS TABLE top; CREATE INDEX few ON stored (id) WHERE size = 'small';
          GRANT SELECT ON ${VIEWS} TO PUBLIC`)
        const before = await all()
        const { url, messages } = await openLink(db.url, ({ length }) => (length > last ? 'cut' : 'pass'))
        const dataSource = await migrator(db, entities, migrations, { url })
        const error = await dataSource.runMigrations({ transaction }).then(
          () => undefined,
          (thrown) => thrown,
        )
        expect(error === undefined).to.equal(last === Infinity)
        await dataSource.destroy()

        const step = `after message ${last}, ${messages.at(-1).slice(0, 80)}`
        for (const name of VIEWS)
          expect(await db.column(`SELECT id FROM ${name}`), `${name} ${step}`).to.include.members([1, 2, 3])
        await deploy(db, entities)
        for (const name of VIEWS)
          expect(await db.rows(`TABLE ${name}`), `${name} ${step}`).to.have.deep.members(
            await db.rows('SELECT id, price, size FROM item'),
          )
        expect([await all(), await debris(db), await columnsOf(db, 'summary')], step).to.deep.equal([
          before,
          [],
          await columnsOf(db, 'priced'),
        ])
        return messages
      }

      const messages = await killAt(Infinity)
      const isCommit = (message) => /COMMIT\0/.test(message)
      const [first, last] = [
        messages.findIndex((message) => message.includes('START TRANSACTION')),
        messages.findLastIndex(isCommit),
      ]
      const points = messages
        .flatMap((message, n) =>
          n > first && n < last && (n % STRIDE === 0 || isCommit(message) || isCommit(messages[n - 1]))
            ? n
            : [],
        )
        .filter((_, position) => position % SAMPLE === 0)
      for (const point of points) await killAt(point)
      console.log(`      cut at ${points.length} of ${last - first - 1} steps`)
    })
  }

  it("ends its build when TypeORM's command line gets SIGKILL, and the stand-in serves until a sync", async () => {
    const db = await itemDatabase()
    const gate = await createGate(db)
    const more = `subscribers: [PgViewsSubscriber], migrations: [class Widen1700000000000 { up = (runner) => runner.query('${RETYPE}') }]`
    const project = createProject({
      'ormconfig.js': configFile(
        db.url,
        { stored: { sql: 'SELECT price FROM item WHERE gate()', materialized: true } },
        more,
      ),
    })
    await project.cli('sync')
    await gate.close()
    const { child } = project.launch('typeorm', 'migration:run', '-d', 'ormconfig.js')
    await gate.reached()
    child.kill('SIGKILL')
    if (process.platform === 'linux') await until(async () => (await gate.waiting()).length === 0)
    await gate.open()
    expect([
      await db.column('TABLE stored'),
      JSON.parse((await project.cli('status', '--json')).stdout)[0].standIn,
    ]).to.deep.equal([[10, 20, 30], true])
    await project.cli('sync')
    expect([await db.column('TABLE stored'), await debris(db)]).to.deep.equal([['10', '20', '30'], []])
  })
})
