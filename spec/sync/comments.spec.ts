import { expect } from 'chai'
import { failure, refusal } from '../support/failure'
import { deploy, handle, itemDatabase, migration, migrator, view } from '../support/views'

const KINDS = {
  plain: {},
  materialized: { materialized: true },
  incremental: { materialized: true, incremental: { key: 'id' } },
}
const described = (db) => db.value("SELECT obj_description('listed'::regclass)")

describe('the comment of a view', () => {
  for (const [kind, options] of Object.entries(KINDS)) {
    const listed = (comment, sql = 'SELECT id, price FROM item') => [
      view('listed', sql, { ...options, comment }),
    ]

    it(`is set, kept and removed with no rebuild, and outlasts one (${kind})`, async () => {
      const db = await itemDatabase()
      await deploy(db, listed('First'))
      const oid = await db.value("SELECT 'listed'::regclass::oid")
      const text = "It's \\ $1;\n-- all"
      const [planned] = await (await handle(db, listed(text))).plan()
      expect([planned.status, planned.reason, await described(db)]).to.deep.equal([
        'UPDATED',
        'its comment changed',
        'First',
      ])
      for (const [comment, status, expected] of [
        [text, 'UPDATED', text],
        [text, 'EXISTS', text],
        [undefined, 'EXISTS', text],
        ['', 'UPDATED', null],
        ['', 'EXISTS', null],
      ])
        expect([await deploy(db, listed(comment)), await described(db)]).to.deep.equal([
          { listed: status },
          expected,
        ])

      await db.rows(`COMMENT ON ${kind === 'materialized' ? 'MATERIALIZED' : ''} VIEW listed IS 'By hand'`)
      expect([await deploy(db, listed('')), await described(db)]).to.deep.equal([{ listed: 'UPDATED' }, null])
      expect(await db.value("SELECT 'listed'::regclass::oid")).to.equal(oid)
      for (const [comment, sql] of [
        ['Second', 'SELECT id FROM item'],
        ['Second', 'SELECT id::bigint FROM item'],
        ['Third', 'TABLE item'],
      ]) {
        await deploy(db, listed(comment, sql), { force: true })
        expect(await described(db)).to.equal(comment)
      }
    })

    it(`is as declared after a migration beneath it (${kind})`, async () => {
      const db = await itemDatabase()
      await deploy(db, listed('Before'))
      await (
        await migrator(db, listed('After'), [migration('ALTER TABLE item ALTER price TYPE bigint')])
      ).runMigrations()
      expect(await described(db)).to.equal('After')
    })
  }

  it("is refused on another role's view, on one that is only mapped, and if it is no text", async () => {
    const db = await itemDatabase('GRANT ALL ON SCHEMA public TO PUBLIC; CREATE VIEW listed AS TABLE item')
    const url = db.urlFor(await db.createRole())
    await refusal(
      db,
      () => deploy(db, [view('listed', 'TABLE item', { comment: 'Mine' })], {}, { url }),
      'PERMISSION_DENIED',
    )
    for (const [sql, comment] of [
      [undefined, ''],
      ['TABLE item', 5],
      ['TABLE item', 'a\0'],
    ])
      await failure(handle(db, [view('listed', sql, { comment })]), 'INVALID_DECLARATION')
  })
})
