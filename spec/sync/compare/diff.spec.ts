import { expect } from 'chai'
import { applyPatch } from 'diff'
import { deploy, handle, itemDatabase, matview, view } from '../../support/views'

const printed = async (db, name) =>
  (
    await db
      .value(`SET search_path = ''; SELECT pg_get_viewdef('public.${name}'::regclass)`)
      .finally(() => db.rows('RESET search_path'))
  ).replace(/;$/, '\n')

describe("a result's diff", () => {
  it('turns the live definition into the one that the sync leaves, also above a view whose columns change', async () => {
    const db = await itemDatabase()
    const declared = (columns, least) => [
      view('order', `SELECT ${columns} FROM item WHERE price > ${least}`),
      matview(
        'stored',
        `SELECT o.id, "order".name FROM "order" JOIN item o USING (id) WHERE o.price > ${least}`,
      ),
      view('top', `SELECT * FROM "order" first WHERE id > ${least}`),
    ]
    await deploy(db, declared('id, name', 1))
    const before = {
      order: await printed(db, 'order'),
      stored: await printed(db, 'stored'),
      top: await printed(db, 'top'),
    }
    const views = await handle(db, declared('id, name, price', 2))
    const [planned, synced] = [await views.plan(), await views.sync()]
    expect(planned.map(({ diff }) => diff)).to.deep.equal(synced.map(({ diff }) => diff))
    for (const { name, diff } of synced)
      expect(applyPatch(before[name], diff), diff).to.equal(await printed(db, name))
  })

  it('is null where the definitions are the same, or one is absent', async () => {
    const db = await itemDatabase()
    await deploy(db, [view('same', 'TABLE item'), view('turned', 'TABLE item'), view('orphan', 'TABLE item')])
    const views = await handle(db, [
      view('same', 'select * from item -- again'),
      matview('turned', 'TABLE item'),
      view('fresh', 'TABLE item'),
    ])
    const results = [
      ...(await views.sync({ force: true })),
      ...(await views.sync()),
      ...(await views.clear()),
    ]
    expect(results.map(({ diff }) => diff)).to.deep.equal(Array(11).fill(null))
  })

  it('is whole for a query in which thousands of lines change', async () => {
    const db = await itemDatabase()
    const wide = (offset) => [
      view('wide', `SELECT ${Array.from({ length: 1500 }, (_, n) => `${n + offset} AS c${n}`)}`),
    ]
    await deploy(db, wide(0))
    const before = await printed(db, 'wide')
    const [{ diff }] = await (await handle(db, wide(1))).sync()
    expect(applyPatch(before, diff)).to.equal(await printed(db, 'wide'))
  })
})
