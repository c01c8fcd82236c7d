import { expect } from 'chai'
import { STRICT, start } from '../spec/support/project'
import { until } from '../spec/support/until'
import { VERSIONS } from './consumer'
import { filesOf, lines, newProject, read, snippetsOf } from './manual'

const PAGE = 'docs/nestjs.md'

const main = (added) => `
  import { ValidationPipe } from '@nestjs/common'
  import { NestFactory } from '@nestjs/core'
  import { ShopModule } from './shop.module.js'

  void NestFactory.create(ShopModule, { logger: ['error'] }).then(async (app) => {
    ${added}
    await app.listen(0, '127.0.0.1')
    console.log(await app.getUrl())
  })`

describe('a reader who follows the page on NestJS', () => {
  for (const type of ['commonjs', 'module'])
    it(`deploys flags and a view that keeps itself fresh, and gets the answers that it shows (${type})`, async () => {
      const { nest, nestCli, swagger, transformer, validator } = VERSIONS
      const files = {
        ...filesOf(PAGE),
        'package.json': { type },
        'src/main.ts': main(snippetsOf(PAGE, 'ts')[0]),
        'nest-cli.json': { sourceRoot: 'src', compilerOptions: { deleteOutDir: true } },
        'tsconfig.json': { compilerOptions: { ...STRICT, isolatedModules: true, outDir: 'dist' } },
      }
      const project = await newProject(files, [nest, nestCli, swagger, transformer, validator].flat())
      // The packages are installed already, this one from its tarball.
      for (const commands of snippetsOf(PAGE, 'sh').slice(1)) await project.sh(lines(commands).join(' && '))

      const server = start(process.execPath, ['dist/main.js'], {
        cwd: project.folder,
        env: { DATABASE_URL: project.db.url },
      })
      await until(() => /http:\S+\n/.test(server.output()))
      const requests = [
        ...read(PAGE).matchAll(/^\| `(GET|POST) (\S+)` +\| (?:`(.*?)`)? *\| (?:`(.*?)`|Status (\d+))/gm),
      ]
      expect(requests).to.have.length(5)
      for (const [, method, route, body, answer, status] of requests) {
        const send = () =>
          fetch(/http:\S+/.exec(server.output())[0] + route, {
            method,
            body,
            headers: { 'content-type': 'application/json' },
          })
        if (status) expect((await send()).status).to.equal(Number(status))
        else if (method === 'POST') expect(await (await send()).text()).to.equal(answer)
        else await until(async () => (await (await send()).text()) === answer)
      }
      server.child.kill('SIGTERM')
      expect((await server.done).stderr).to.equal('')
    })
})
