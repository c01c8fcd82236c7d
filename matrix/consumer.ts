import { expect } from 'chai'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { ROOT, start, temporaryFolder, writeFiles } from '../spec/support/project'

export const VERSIONS = {
  peers: ['typeorm@1.1.4', 'pg@8.23.1', 'reflect-metadata@0.2.2'],
  typescript: ['typescript@5.9.3', '@types/node@20'],
  tsNode: ['ts-node@10.9.2', 'tsconfig-paths@4.2.0'],
  swc: ['@swc-node/register@1.12.1', '@swc/core@1.16.31'],
  jest: ['jest@30.5.2', 'ts-jest@29.4.15', '@types/jest@30.0.0'],
  vitest: ['vitest@4.1.12'],
  esbuild: ['esbuild@0.28.2'],
  webpack: ['webpack@5.114.1', 'webpack-cli@7.3.3'],
  yarn: ['@yarnpkg/cli-dist@4.18.1'],
  transformer: ['class-transformer@0.5.1'],
  validator: ['class-validator@0.14.4'],
  graphql: ['@nestjs/graphql@13.4.4', 'graphql@16.16.0'],
  nestCli: ['@nestjs/cli@11.0.13', '@swc/cli@0.7', '@swc/core@1.16.31'],
  swagger: ['@nestjs/swagger@11.4.8', '@nestjs/platform-express@11.2.14'],
  pglite: ['@electric-sql/pglite@0.6.3', '@electric-sql/pglite-socket@0.3.4', 'typeorm-pglite@0.3.4'],
  monitoring: ['@nestjs/terminus@11.1.1', 'prom-client@15.1.3'],
  nest: ['@nestjs/common@11.2.14', '@nestjs/core@11.2.14', '@nestjs/typeorm@11.0.3', 'rxjs@7'],
}

/**
 * The package as `npm publish` would send it. Packing rebuilds `dist`, so `run.ts` does it before it starts the
 * workers, which inherit the path.
 */
export function tarball() {
  if (!process.env.PGVIEWS_TARBALL) {
    const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'pgviews-pack-'))
    process.once('exit', () => fs.rmSync(folder, { recursive: true }))
    execFileSync('npm', ['pack', '--silent', '--pack-destination', folder], { cwd: ROOT })
    process.env.PGVIEWS_TARBALL = path.join(folder, fs.readdirSync(folder)[0])
  }
  return process.env.PGVIEWS_TARBALL
}

/** A project outside the checkout, with these packages really installed. `sh` runs a command line that must succeed. */
export async function installProject(files, packages, env = {}) {
  const folder = temporaryFolder()
  writeFiles(folder, { 'package.json': { private: true }, ...files })
  // Nothing of the checkout may be within reach, as `npm run` would have it.
  const outside = process.env.PATH.split(path.delimiter).filter((entry) => !entry.includes('node_modules'))
  const PATH = [path.join(folder, 'node_modules/.bin'), ...outside].join(path.delimiter)
  const sh = async (command, more = {}) => {
    const { code, output } = await start('sh', ['-c', command], {
      cwd: folder,
      env: { ...env, ...more, PATH },
    }).done
    expect(code, `${command}\n${output}`).to.equal(0)
    return output
  }
  await sh(`npm install --prefer-offline ${packages.map((name) => `'${name}'`).join(' ')}`)
  return { folder, sh, write: (more) => writeFiles(folder, more) }
}
