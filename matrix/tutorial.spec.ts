import { expect } from 'chai'
import { VERSIONS } from './consumer'
import { blocksOf, expectLines, filesOf, lines, newProject, read } from './manual'

describe('a reader who follows the manual', () => {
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
        expectLines(output, code)
        checked++
      }
    }
    expect(checked).to.be.above(4)
  })

  for (const [runner, packages] of Object.entries({ jest: VERSIONS.jest, vitest: VERSIONS.vitest })) {
    it(`can test a view with ${runner}`, async () => {
      const recipes = read('docs/recipes.md')
      const files = {
        'tsconfig.json': filesOf('docs/tutorial.md')['tsconfig.json'].replace('"src"', '"."'),
        'views.test.ts': filesOf('docs/recipes.md')['views.test.ts'],
      }
      const project = await newProject(files, packages)
      expect(await project.sh(new RegExp(`\`(npx ${runner} .*?)\``).exec(recipes)[1])).to.match(
        /Tests:? +1 passed/,
      )
    })
  }
})
