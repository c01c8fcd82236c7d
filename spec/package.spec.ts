import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { configFile, createProject, ROOT, start, STRICT } from './support/project'
import { deploy, itemDatabase, view } from './support/views'

const EXPORTS =
  `B BitAll BitAnd BitNone BitOr BitShiftLeft BitShiftRight BitStringColumn BitStringExpression BitXor Bits
  Flags FlagsColumn IsBits PgMaterializedView PgView PgViewsError PgViewsSubscriber Projection bitStringColumn bitStringTransformer pgViews`.split(
    /\s+/,
  )

/** Each folder imports only from those before it. */
const LAYERS =
  `errors serializers bits postgres declare sync refresh generate migrate incremental typeorm index cli`.split(
    ' ',
  )

const LIB = path.join(ROOT, 'lib')

/** The text of each file of lib/, and the files that it imports, by path without the extension. */
function sourceFiles() {
  const files = fs.readdirSync(LIB, { recursive: true }).filter((file) => file.endsWith('.ts'))
  return new Map(
    files.map((file) => {
      const text = fs.readFileSync(path.join(LIB, file), 'utf8')
      const imports = Array.from(text.matchAll(/(?:from |import\()'(\.[\w./-]*)'/g), ([, target]) =>
        path.join(file, '..', target),
      )
      return [file.slice(0, -3), { text, imports }]
    }),
  )
}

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

  it("has types that need none of pg's, which a user may not have installed", () => {
    const reached = new Set([path.join(ROOT, 'dist/index')])
    for (const file of reached) {
      const text = fs.readFileSync(`${file}.d.ts`, 'utf8')
      for (const [, name] of text.matchAll(/(?:from |import\()['"](.+?)['"]/g))
        if (name.startsWith('.')) reached.add(path.join(file, '..', name))
        else expect(name, file).not.to.equal('pg')
    }
    expect(reached.size).to.be.above(10)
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
      console.log(JSON.stringify(Object.keys(require.cache).filter((file) => /class-transformer|class-validator|swagger|node_modules.diff/.test(file))))`
    expect(await node({ 'main.js': script }, 'main.js')).to.deep.equal([])
  })

  it('loads no driver and no code for sessions when it is imported', async () => {
    const script = `require('pgviews-typeorm')
      console.log(JSON.stringify(Object.keys(require.cache).filter((file) => /node_modules.pg\\b|dist.(incremental|refresh|postgres.(sql|catalog))/.test(file))))`
    expect(await node({ 'main.js': script }, 'main.js')).to.deep.equal([])
  })

  it('imports one way between its folders', () => {
    const layerOf = (file) => LAYERS.indexOf(file.split(path.sep)[0])
    const upward = [...sourceFiles()].flatMap(([file, { imports }]) =>
      imports
        .filter((target) => layerOf(file) < 0 || layerOf(target) > layerOf(file))
        .map((target) => `${file} -> ${target}`),
    )
    expect(upward).to.deep.equal([])
  })

  it('has no files that import each other in a circle, not even for their types', () => {
    const [files, cleared, circles] = [sourceFiles(), new Set(), []]
    const visit = (file, trail) => {
      if (trail.includes(file)) return circles.push([...trail.slice(trail.indexOf(file)), file].join(' -> '))
      if (!cleared.has(file)) for (const target of files.get(file).imports) visit(target, [...trail, file])
      cleared.add(file)
    }
    for (const file of files.keys()) visit(file, [])
    expect(circles).to.deep.equal([])
  })

  it('exports each name from one file only', () => {
    const declared = /^export (?:async )?(?:function\*?|const|class|interface|type) (\w+)/gm
    const names = [...sourceFiles().values()].flatMap(({ text }) => [
      ...new Set(Array.from(text.matchAll(declared), ([, name]) => name)),
    ])
    expect(names.filter((name, position) => names.indexOf(name) < position)).to.deep.equal([])
  })

  it('speaks of incremental views in at most 30 files outside their folder', () => {
    const speaking = [...sourceFiles()].filter(
      ([file, { text }]) => !file.startsWith('incremental') && /incremental|\bstores?\b|capture/i.test(text),
    )
    expect(speaking.map(([file]) => file)).to.have.length.within(1, 30)
  })
})
