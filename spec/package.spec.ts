import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { configFile, createProject, ROOT, start, STRICT } from './support/project'
import { deploy, itemDatabase, view } from './support/views'

const EXPORTS =
  `B BitAll BitAnd BitNone BitOr BitShiftLeft BitShiftRight BitStringColumn BitStringExpression BitXor Bits
  PgMaterializedView PgView PgViewsError PgViewsSubscriber Projection bitStringColumn bitStringTransformer pgViews`.split(
    /\s+/,
  )

/** Each folder imports only from those before it. */
const LAYERS =
  `errors serializers bits sql declare projection catalog incremental plan session compare apply refresh operations generate migrate typeorm
  index cli`.split(/\s+/)

describe('the built package', () => {
  const node = async (files, script) => {
    const { output } = await start(process.execPath, [script], { cwd: createProject(files).folder }).done
    return JSON.parse(output)
  }

  it('exports the same names, and one copy of each, to CommonJS and ESM', async () => {
    const script = `import * as esm from 'pgviews-typeorm'; import { createRequire } from 'node:module'
      const cjs = createRequire(import.meta.url)('pgviews-typeorm')
      console.log(JSON.stringify(Object.keys(cjs).map((name) => (esm[name] === cjs[name] ? name : 'two of ' + name)).sort()))`
    expect(await node({ 'main.mjs': script }, 'main.mjs')).to.deep.equal(EXPORTS)
  })

  it('has types that need no cast under strict', async () => {
    const project = createProject({
      'tsconfig.json': { compilerOptions: { ...STRICT, declaration: true } },
      'usage.ts': fs.readFileSync(path.join(__dirname, 'types/usage.ts'), 'utf8'),
    })
    const { code, output } = await project.run('tsc')
    expect(code, output).to.equal(0)
  })

  it('does not load the parser for an application that only queries and refreshes', async () => {
    const db = await itemDatabase()
    await deploy(db, [view('a', 'TABLE item', { materialized: true })])
    const script = `${configFile(db.url, { a: { sql: 'TABLE item', materialized: true } }, 'subscribers: [PgViewsSubscriber]')}
      const parserLoaded = () => Object.keys(require.cache).some((file) => file.includes('libpg-query'))
      module.exports.initialize().then(async (source) => {
        const handle = require('pgviews-typeorm').pgViews(source)
        await source.manager.count(views[0])
        await handle.refresh()
        const before = parserLoaded()
        await handle.plan()
        console.log(JSON.stringify([before, parserLoaded()]))
        await source.destroy()
      })`
    expect(await node({ 'main.js': script }, 'main.js')).to.deep.equal([false, true])
  })

  it('loads no optional package when it is imported, and no diff or serializer code', async () => {
    const script = `require('pgviews-typeorm')
      console.log(JSON.stringify(Object.keys(require.cache).filter((file) => /class-transformer|swagger|node_modules.diff/.test(file))))`
    expect(await node({ 'main.js': script }, 'main.js')).to.deep.equal([])
  })

  it('imports one way between its folders', () => {
    const lib = path.join(ROOT, 'lib')
    const layerOf = (file) => LAYERS.indexOf(path.relative(lib, file).split(/[/.]/)[0])
    const files = fs
      .readdirSync(lib, { recursive: true })
      .filter((file) => file.endsWith('.ts'))
      .map((file) => path.join(lib, file))
    const upward = files.flatMap((file) =>
      [...fs.readFileSync(file, 'utf8').matchAll(/(?:from |import\()'(\.[^']*)'/g)]
        .filter(
          ([, target]) => layerOf(file) < 0 || layerOf(path.resolve(file, '..', target)) > layerOf(file),
        )
        .map(([, target]) => `${path.relative(lib, file)} -> ${target}`),
    )
    expect(upward).to.deep.equal([])
  })
})
