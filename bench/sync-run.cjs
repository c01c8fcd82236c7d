// One contestant in a process of its own, as at a deploy: node sync-run.cjs URL COUNT pgviews|typeorm|floor [REPEATS]
require('reflect-metadata')
const { DataSource, ViewColumn, ViewEntity } = require('typeorm')
const { PgView, pgViews } = require('pgviews-typeorm')

const [url, count, contestant = 'pgviews', repeats = 1] = process.argv.slice(2)
/** @param {number} n */
const queryOf = (n) => `SELECT id, name, price FROM ${n % 10 ? `v${n - 1}` : 'item'} WHERE price > ${n}`

async function main() {
  /** @type {Function[]} */
  const entities = []
  for (let n = 0; n < Number(count) && contestant !== 'floor'; n++) {
    const View = Object.defineProperty(class {}, 'name', { value: `v${n}` })
    for (const column of ['id', 'name', 'price']) ViewColumn()(View.prototype, column)
    if (contestant === 'pgviews') PgView({ sql: queryOf(n) })(View)
    else ViewEntity({ expression: queryOf(n), dependsOn: n % 10 ? entities.slice(-1) : [] })(View)
    entities.push(View)
  }
  const dataSource = await new DataSource({ type: 'postgres', url, entities }).initialize()
  const creates = Array.from({ length: Number(count) }, (_, n) => `CREATE VIEW v${n} AS ${queryOf(n)}`)
  const work = {
    pgviews: () => pgViews(dataSource).sync(),
    typeorm: () => dataSource.synchronize(),
    floor: () => dataSource.query(creates.join(';')),
  }
  const times = []
  try {
    while (times.length < Number(repeats)) {
      const started = performance.now()
      await work[/** @type {keyof typeof work} */ (contestant)]()
      times.push(performance.now() - started)
    }
  } finally {
    await dataSource.destroy()
  }
  return { times, megabytes: process.resourceUsage().maxRSS / 1024 }
}

main().then(
  (result) => console.log(JSON.stringify(result)),
  (error) => console.log(JSON.stringify({ error: error.code ?? error.message })),
)
