import { expect } from 'chai'
import { deploy, itemDatabase, recordingLogger, view } from '../support/views'

describe('a warning', () => {
  async function warned(views, pattern) {
    const [db, logger] = [await itemDatabase(), recordingLogger()]
    await deploy(
      db,
      Object.entries(views).map(([name, sql]) => view(name, sql)),
      {},
      { logger },
    )
    return Object.keys(views).filter((name) =>
      logger.messages.some((line) => line.includes(` ${name} `) && pattern.test(line)),
    )
  }

  it('is given for a query that holds the current time, or one that is reckoned from it', async () => {
    const until = (time) => () => ({ query: 'SELECT now() < $1 AS early', parameters: [time()] })
    const atLoad = new Date(Date.now() - process.uptime() * 1000 + 500 - 7 * 86_400_000)
    const moving = {
      current: until(() => new Date()),
      rolling: until(() => new Date(Date.now() - 90 * 86_400_000)),
      loaded: until(() => atLoad),
      today: until(() => new Date().toISOString().slice(0, 10)),
      counted: () => ({ query: 'SELECT $1 AS at', parameters: [Date.now()] }),
      text: until(() => new Date().toISOString()),
      inlined: () => `SELECT '${new Date().toISOString()}'::timestamptz AS at`,
      built: (source) =>
        source.createQueryBuilder().select('i.id').from('item', 'i').where('now() < :at', { at: new Date() }),
    }
    const fixed = {
      recent: `SELECT '${new Date().toISOString().slice(0, 10)} 00:00:00+00:01'::timestamptz AS at`,
      remarked: `-- ${new Date().toISOString()}\nSELECT 1`,
      dated: until(() => new Date('2020-01-01')),
      written: "SELECT now() > '2020-01-01 10:00:00' AS late",
    }
    expect(await warned({ ...moving, ...fixed }, /current time.*now\(\)/)).to.deep.equal(Object.keys(moving))
  })

  it('is given for a comment that was read in the wrong encoding', async () => {
    const views = {
      misread: Buffer.from('SELECT 1 -- Zürich', 'latin1').toString(),
      right: "SELECT 'Zürich' AS city",
    }
    expect(await warned(views, /U\+FFFD/)).to.deep.equal(['misread'])
  })
})
