import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { createDatabase } from '../spec/support/database'
import { ROOT } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'

/** A page's code blocks. One that begins with a file's name in a comment is that file. */
function blocksOf(page) {
  return [...fs.readFileSync(path.join(ROOT, page), 'utf8').matchAll(/^```(\w+)\n(.*?)^```/gms)].map(
    ([, language, code]) => ({ language, code, file: /^\/\/ (\S+\.(?:ts|json))\n/.exec(code)?.[1] }),
  )
}

const fileIn = (page, name) => ({ [name]: blocksOf(page).find(({ file }) => file === name).code })
const lines = (text) => text.trim().split(/\r?\n/)

async function newProject(files, more = []) {
  const { peers, typescript, tsNode } = VERSIONS
  const { url } = await createDatabase()
  return installProject(files, [tarball(), ...peers, ...typescript, ...tsNode, ...more], {
    DATABASE_URL: url,
  })
}

describe('a reader who follows the manual', () => {
  const tsconfig = fileIn('docs/tutorial.md', 'tsconfig.json')

  it("can run the README's first example as pasted", async () => {
    const project = await newProject({ ...tsconfig, ...fileIn('README.md', 'example.ts') })
    expect(await project.sh('npx ts-node example.ts')).to.match(
      /PreferredCustomer \{\s+id: 1,\s+name: 'Corner Bakery'/,
    )
  })

  it('gets through the tutorial, and sees the output that it shows', async () => {
    const project = await newProject({})
    let [output, checked] = ['', 0]
    for (const { language, code, file } of blocksOf('docs/tutorial.md')) {
      if (file) {
        project.write({ [file]: code })
      } else if (language === 'sh') {
        // The packages are installed already, this one from its tarball.
        output = code.startsWith('npm init') ? '' : await project.sh(lines(code).join(' && '))
      } else {
        expect(lines(output)).to.include.members(lines(code))
        checked++
      }
    }
    expect(checked).to.be.above(4)
  })

  for (const [runner, packages] of Object.entries({ jest: VERSIONS.jest, vitest: VERSIONS.vitest })) {
    it(`can test a view with ${runner}`, async () => {
      const recipes = fs.readFileSync(path.join(ROOT, 'docs/recipes.md'), 'utf8')
      const files = {
        'tsconfig.json': tsconfig['tsconfig.json'].replace('"src"', '"."'),
        ...fileIn('docs/recipes.md', 'views.test.ts'),
      }
      const project = await newProject(files, packages)
      expect(await project.sh(new RegExp(`\`(npx ${runner} .*?)\``).exec(recipes)[1])).to.match(
        /Tests:? +1 passed/,
      )
    })
  }
})
