import { expect } from 'chai'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { pathToFileURL } from 'node:url'
import { copyCheckout, ROOT, start, STRICT, temporaryFolder } from '../spec/support/project'
import { application, deployBothWays } from './application'
import { installProject, tarball, VERSIONS } from './consumer'

const { peers, typescript } = VERSIONS

describe('installed in a project', () => {
  const deployCompiled = async (project) => {
    await project.sh('tsc')
    await deployBothWays(
      project,
      'typeorm migration:run -d dist/ormconfig.js',
      'pgviews-typeorm sync -d dist/ormconfig.js',
      { COMPILED: '1' },
    )
  }

  for (const [type, typeorm] of [
    ['commonjs', 'typeorm@0.3.20'],
    ['module', 'typeorm@0.3.31'],
    ['module', peers[0]],
  ]) {
    it(`deploys compiled JavaScript with no loader, as ${type} on ${typeorm}`, async () => {
      await deployCompiled(
        await installProject(application(type, '../names.js'), [
          tarball(),
          typeorm,
          ...peers.slice(1),
          ...typescript,
        ]),
      )
    })
  }

  it('builds itself from a git URL', async () => {
    const repository = temporaryFolder()
    copyCheckout(repository)
    const identity = '-c user.name=test -c user.email=test@example.invalid'
    execFileSync('sh', ['-c', `git init -q && git add -A && git ${identity} commit -qm copy`], {
      cwd: repository,
    })
    await deployCompiled(
      await installProject(application('commonjs', '../names.js'), [
        `git+${pathToFileURL(repository)}`,
        ...peers,
        ...typescript,
      ]),
    )
  })

  for (const compiler of ['typescript@5.9.3', 'typescript@7.1.2']) {
    it(`has types that ${compiler} accepts, from CommonJS and ESM`, async () => {
      const usage = fs.readFileSync(path.join(ROOT, 'spec/types/usage.ts'), 'utf8')
      const compilerOptions = {
        ...STRICT,
        declaration: true,
        skipLibCheck: false,
        types: ['node'],
        lib: ['esnext'],
        outDir: 'out',
      }
      const files = { 'usage.cts': usage, 'usage.mts': usage, 'tsconfig.json': { compilerOptions } }
      const project = await installProject(files, [tarball(), ...peers, compiler, '@types/node@20'])
      expect(await project.sh('tsc')).to.equal('')
    })
  }

  for (const [tool, ...args] of [['publint', '--strict'], ['attw']]) {
    it(`is clean under ${tool}`, async () => {
      const { code, output } = await start(path.join(__dirname, 'node_modules/.bin', tool), [
        tarball(),
        ...args,
      ]).done
      expect(code, output).to.equal(0)
    })
  }
})
