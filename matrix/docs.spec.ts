import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { ROOT, STRICT } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'
import { read } from './manual'

const filesIn = (folder, extension) =>
  fs
    .readdirSync(path.join(ROOT, folder), { recursive: true })
    .filter((file) => file.endsWith(extension))
    .map((file) => `${folder}/${file}`)

/** What the examples take for granted. */
const CONTEXT = `
  import { Bits, Flags, PgMaterializedView } from 'pgviews-typeorm'
  import type { DataSource, MigrationInterface, Repository } from 'typeorm'
  export class Customer { id!: number; name!: string; isPreferred!: boolean }
  export class Order { id!: number; total!: string; customer!: Customer }
  export class PreferredCustomer extends Customer {}
  export class CustomerSpend { id!: number; name!: string; spent!: string }
  export class Filter { id!: number; bitmap!: Bits; tags!: Bits | null }
  export class Permissions extends Flags({ read: 0, write: 1, banned: 7 }) {}
  export class User { id!: number; permissions!: Permissions }
  export declare const users: Repository<User>
  export declare const dataSource: DataSource, filters: Repository<Filter>, url: string, migrations: (new () => MigrationInterface)[]`

const names = (text) => text.split(/\s+/)
const PROVIDERS = {
  './context.js': names(
    'Customer Order PreferredCustomer CustomerSpend Filter Permissions User dataSource filters users url migrations',
  ),
  'pgviews-typeorm': [...read('lib/index.ts').matchAll(/\{(.*?)\} from/gs)].flatMap(([, list]) =>
    list.split(',').map((entry) => entry.trim().split(' ').at(-1)),
  ),
  typeorm: names(
    'And Column DataSource Entity EntitySchema In Index Not PrimaryColumn PrimaryGeneratedColumn ViewColumn',
  ),
}

/** An example as a module, with an import for each known name that it uses and does not declare. */
function asModule(example) {
  const lacks = (name) =>
    name &&
    new RegExp(`\\b${name}\\b`).test(example) &&
    !new RegExp(`(class|const|import (type )?\\{[^}]*)\\s${name}\\b`).test(example)
  const imports = Object.entries(PROVIDERS).map(
    ([from, known]) => `import { ${known.filter(lacks)} } from '${from}';`,
  )
  return `${imports.join('')}\n${example}`
}

function examples() {
  const found = {}
  const collect = (file, pattern, clean) => {
    for (const [position, [, example]] of [...read(file).matchAll(pattern)].entries()) {
      found[`${file.replace(/\W/g, '-')}-${position + 1}.ts`] = asModule(clean(example))
    }
  }
  // Other tests run the README, the tutorial, the test file and the application for NestJS.
  for (const file of filesIn('docs', '.md').filter((page) => page !== 'docs/tutorial.md'))
    collect(file, /^```ts\n(?!\/\/ views.test.ts|\/\/ src\/|app\.)(.*?)^```/gms, (example) => example)
  for (const file of filesIn('lib', '.ts'))
    collect(file, /@example\n(.*?)\*\//gs, (example) => example.replace(/^ *\* ?/gm, ''))
  return found
}

describe('the manual', () => {
  it('has TypeScript examples that compile, in its pages and in JSDoc', async () => {
    const { peers, typescript, nest, swagger, transformer, validator, graphql, pglite, monitoring } = VERSIONS
    const files = {
      'package.json': { type: 'module' },
      'tsconfig.json': { compilerOptions: { ...STRICT, noEmit: true } },
      'context.ts': CONTEXT,
      ...examples(),
    }
    expect(files).to.include.keys('docs-sync-md-1.ts', 'lib-typeorm-pg-views-ts-1.ts')
    const project = await installProject(files, [
      tarball(),
      ...peers,
      ...typescript,
      ...nest,
      ...swagger,
      ...transformer,
      ...validator,
      ...graphql,
      ...pglite,
      ...monitoring,
    ])
    expect(await project.sh('tsc')).to.equal('')
  })

  it('links only to pages and headings that exist', () => {
    const anchorsOf = (page) =>
      [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
    const broken = ['README.md', ...filesIn('docs', '.md')].flatMap((page) =>
      [...read(page).matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g)].flatMap(([link, file, anchor]) => {
        const anchors = anchorsOf(file ? path.join(page, '..', file) : page)
        return anchor && !anchors.includes(anchor) ? `${page} ${link}` : []
      }),
    )
    expect(broken).to.deep.equal([])
  })

  it('describes every error code', () => {
    const codes = [...read('lib/errors/error.ts').matchAll(/\| '(\w+)'/g)].map(([, code]) => code)
    expect([...read('docs/errors.md').matchAll(/^\| `([A-Z_]+)`/gm)].map(([, code]) => code)).to.have.members(
      codes,
    )
  })
})
